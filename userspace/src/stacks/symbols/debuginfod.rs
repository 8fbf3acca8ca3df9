//! Fetching debug files from the servers in `DEBUGINFOD_URLS`, on a thread of its own.

use std::fs::{File, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use ampd_policies::Map;
use ureq::tls::{RootCerts, TlsConfig};

use super::debug_file::hexadecimal;
use super::elf::Elf;
use crate::events::NameFailure;

const ANSWER_TIME: Duration = Duration::from_secs(10);
const DOWNLOAD_TIME: Duration = Duration::from_secs(60);
const MAX_FILE_BYTES: u64 = 256 << 20;
/// In one run.
const MAX_BYTES: u64 = 1 << 30;
const MAX_FILES: usize = 256;

type BuildId = Box<[u8]>;
type Outcome = Result<Arc<File>, NameFailure>;

pub fn servers() -> Vec<String> {
    let list = std::env::var("DEBUGINFOD_URLS").unwrap_or_default();
    list.split_whitespace().map(|url| url.trim_end_matches('/').into()).collect()
}

pub struct Downloads {
    /// None while it is on its way.
    files: Map<BuildId, Option<Outcome>>,
    requests: Sender<BuildId>,
    outcomes: Receiver<(BuildId, Outcome)>,
}

impl Downloads {
    /// None without a server.
    pub fn start(servers: &[String]) -> Option<Self> {
        let mut client = Client::new(Some(servers.to_vec()).filter(|it| !it.is_empty())?);
        let ((requests, wanted), (done, outcomes)) = (channel::<BuildId>(), channel());
        let serve = move || {
            wanted.into_iter().try_for_each(|id| done.send((id.clone(), client.fetch(&id))))
        };
        std::thread::Builder::new().name("ampd-debuginfod".into()).spawn(serve).ok()?;
        Some(Self { files: Map::default(), requests, outcomes })
    }

    pub fn ask(&mut self, id: &[u8]) {
        if self.files.len() < MAX_FILES && id.len() <= 64 && !self.files.contains_key(id) {
            self.files.insert(id.into(), None);
            self.requests.send(id.into()).ok();
        }
    }

    pub fn is_awaited(&self, id: &[u8]) -> bool {
        matches!(self.files.get(id), Some(None))
    }

    pub fn file(&self, id: &[u8]) -> Option<Elf> {
        Elf::parse(self.files.get(id)?.clone()?.ok()?)
    }

    /// Takes in what comes within `patience`, and returns how each went. With any, what is late has failed.
    pub fn take(&mut self, patience: Duration) -> Vec<Result<(), NameFailure>> {
        let (deadline, mut taken) = (Instant::now() + patience, Vec::new());
        while self.files.values().any(Option::is_none)
            && let Ok((id, outcome)) =
                self.outcomes.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            taken.push(outcome.clone().map(drop));
            self.files.insert(id, Some(outcome));
        }
        for late in self.files.values_mut().filter(|it| it.is_none() && !patience.is_zero()) {
            *late = Some(Err(NameFailure::ServerFailed));
            taken.push(Err(NameFailure::ServerFailed));
        }
        taken
    }
}

struct Client {
    agent: ureq::Agent,
    /// One that fails is not asked again.
    servers: Vec<String>,
    bytes_left: u64,
}

impl Client {
    fn new(servers: Vec<String>) -> Self {
        #[expect(
            deprecated,
            reason = "the files are public, and the other provider is slow to build"
        )]
        rustls::crypto::ring::default_provider().install_default().ok();
        let settings = ureq::Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build())
            .timeout_global(Some(DOWNLOAD_TIME))
            .timeout_connect(Some(ANSWER_TIME))
            .timeout_recv_response(Some(ANSWER_TIME));
        Self { agent: settings.build().into(), servers, bytes_left: MAX_BYTES }
    }

    fn fetch(&mut self, id: &[u8]) -> Outcome {
        let mut failure = NameFailure::ServerFailed;
        for server in self.servers.clone() {
            failure =
                match self.download(&format!("{server}/buildid/{}/debuginfo", hexadecimal(id))) {
                    Ok(file)
                        if Elf::parse(file.clone()).and_then(|it| it.build_id()).as_deref()
                            == Some(id) =>
                    {
                        return Ok(file);
                    }
                    Ok(_) => NameFailure::WrongBuildId,
                    Err(ureq::Error::StatusCode(404) | ureq::Error::BodyExceedsLimit(_)) => {
                        NameFailure::NotOnServer
                    }
                    Err(error) => {
                        log::warn!("a debuginfod server is given up: {error}");
                        self.servers.retain(|other| *other != server);
                        NameFailure::ServerFailed
                    }
                };
        }
        Err(failure)
    }

    fn download(&mut self, url: &str) -> Result<Arc<File>, ureq::Error> {
        let (body, most) =
            (self.agent.get(url).call()?.into_body(), MAX_FILE_BYTES.min(self.bytes_left));
        let too_long = ureq::Error::BodyExceedsLimit(most);
        if body.content_length() > Some(most) {
            return Err(too_long);
        }
        // It has no name, and this mode has it read with the care due to a file that anyone can write.
        let mut file = tempfile::tempfile()?;
        file.set_permissions(Permissions::from_mode(0o602))?;
        let length = std::io::copy(&mut body.into_reader().take(most + 1), &mut file)?;
        self.bytes_left = self.bytes_left.saturating_sub(length);
        if length > most { Err(too_long) } else { Ok(file.into()) }
    }
}
