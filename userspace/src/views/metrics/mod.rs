//! `--metrics`: endpoints for Prometheus and pprof, on a thread of their own, so that no client can stall capture.

mod profile;
mod series;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{ALLOW, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};

use self::series::Detail;
use crate::model::profile::Snapshot;
use crate::support::text;

/// One more connection closes the oldest, so idle clients cannot lock a scraper out.
const MAX_CONNECTIONS: usize = 16;
/// A client has the first time to ask, and the second in all.
const REQUEST_TIME: Duration = Duration::from_secs(10);
const CONNECTION_TIME: Duration = Duration::from_secs(profile::MAX_SECONDS + 10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// The capture counts as stuck when its latest snapshot is this old.
const STALE: Duration = Duration::from_secs(60);
const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A port that is ours, and not yet answering.
#[derive(Debug)]
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    exposure: Exposure,
}

/// What the server tells, and to whom.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exposure {
    /// Whether labels hold the paths of files.
    pub with_paths: bool,
    /// Whether contexts and profiles are served on loopback alone.
    pub is_code_private: bool,
}

impl Exposure {
    /// Both ends of the connection count: a sidecar proxy passes strangers on from loopback.
    fn detail(self, ends: [SocketAddr; 2]) -> Detail {
        let is_local = ends.iter().all(|end| end.ip().to_canonical().is_loopback());
        match self.with_paths {
            _ if self.is_code_private && !is_local => Detail::Totals,
            true => Detail::Paths,
            false => Detail::Code,
        }
    }
}

impl Server {
    /// Listens on `HOST:PORT`, on every address if the host is `*`, or on loopback if there is none.
    pub fn bind(address: &str, exposure: Exposure) -> Result<Self> {
        // The first takes IPv4 too. The second is for a kernel without IPv6.
        let every: [IpAddr; 2] = [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()];
        let (host, port) = address.rsplit_once(':').unwrap_or(("", address));
        let bound = match (host, port.parse::<u16>()) {
            ("", Ok(port)) => TcpListener::bind((Ipv4Addr::LOCALHOST, port)),
            ("*", Ok(port)) => TcpListener::bind(&every.map(|it| SocketAddr::new(it, port))[..]),
            _ => TcpListener::bind(address),
        };
        let listener = bound.map_err(|error| {
            let why = match error.kind() {
                ErrorKind::AddrInUse => "the port is in use; choose another, or stop its user",
                ErrorKind::PermissionDenied => "the port is privileged; choose one above 1023",
                ErrorKind::AddrNotAvailable => "this machine has no such address; try 127.0.0.1",
                _ => "not an address; give a port or HOST:PORT, such as 127.0.0.1:9464",
            };
            anyhow!("cannot serve metrics on {}: {why}", text::safe(address))
        })?;
        listener.set_nonblocking(true)?;
        Ok(Self { address: listener.local_addr()?, listener, exposure })
    }

    /// Where it listens, with the port that the kernel chose if it was given 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Answers from the latest snapshot until the program ends.
    pub fn serve(self, snapshots: watch::Receiver<Arc<Snapshot>>) -> Result<()> {
        let start = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let listener = {
                let _runtime = runtime.enter();
                tokio::net::TcpListener::from_std(self.listener)?
            };
            let thread = std::thread::Builder::new().name("metrics".into());
            thread.spawn(move || runtime.block_on(accept(listener, snapshots, self.exposure)))
        };
        start().map(drop).context("cannot start the metrics server")
    }
}

async fn accept(
    listener: tokio::net::TcpListener,
    snapshots: watch::Receiver<Arc<Snapshot>>,
    exposure: Exposure,
) {
    let mut connections = VecDeque::<tokio::task::JoinHandle<_>>::new();
    let turns = Semaphore::new(profile::MAX_AT_ONCE);
    let site = Arc::new(Site { snapshots, turns, started: Instant::now() });
    loop {
        let accepted = listener.accept().await;
        let Ok((client, stream)) =
            accepted.and_then(|(it, _)| Ok((Client::on(&it, exposure)?, it)))
        else {
            // Out of descriptors, most likely. Trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(200)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front().inspect(|oldest| oldest.abort());
        }
        let (site, client) = (Arc::clone(&site), Arc::new(client));
        let service =
            service_fn(move |request| answer(request, Arc::clone(&site), Arc::clone(&client)));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIME)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIME, connection)));
        // Lets it be answered before a burst of others can push it out.
        tokio::task::yield_now().await;
    }
}

/// What every request is answered from.
struct Site {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    turns: Semaphore,
    /// Just after the capture did.
    started: Instant,
}

struct Client {
    detail: Detail,
    /// A second descriptor of its connection.
    stream: TcpStream,
}

impl Client {
    fn on(stream: &TcpStream, exposure: Exposure) -> std::io::Result<Self> {
        let detail = exposure.detail([stream.local_addr()?, stream.peer_addr()?]);
        let stream = TcpStream::from_std(stream.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { detail, stream })
    }

    /// Waits until it hangs up. hyper does not, so that one that only stops sending gets metrics.
    async fn gone(&self) {
        while self.stream.readable().await.is_ok() {
            match self.stream.try_read(&mut [0; 512]) {
                Ok(1..) => tokio::task::yield_now().await,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => break,
            }
        }
    }
}

async fn answer<B>(
    request: Request<B>,
    site: Arc<Site>,
    client: Arc<Client>,
) -> hyper::http::Result<Response<Full<Bytes>>> {
    let (request, _) = request.into_parts();
    let outcome = match (request.method, request.uri.path()) {
        (Method::GET | Method::HEAD, "/metrics") => {
            // The borrow is a lock that the publisher needs, so it ends here.
            let snapshot = Arc::clone(&site.snapshots.borrow());
            let text = series::encode(snapshot, client.detail)
                .map(|text| (TEXT_FORMAT, text.into_bytes()));
            text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")))
        }
        (_, profile::PATH | profile::STORE_PATH) if client.detail == Detail::Totals => Err((
            StatusCode::FORBIDDEN,
            "Profiles are served on loopback only. Forward a port to reach them.\n".into(),
        )),
        (Method::GET | Method::HEAD, profile::PATH | profile::STORE_PATH) => tokio::select! {
            biased;
            bytes = profile::take(&request.uri, site.snapshots.clone(), &site.turns) => {
                bytes.map(|bytes| ("application/octet-stream", bytes))
            }
            () = client.gone() => {
                Err((StatusCode::BAD_REQUEST, "Keep the connection open for a profile.\n".into()))
            }
        },
        (Method::GET | Method::HEAD, "/healthz") => {
            match site.started.elapsed() < site.snapshots.borrow().elapsed + STALE {
                true => Ok((TEXT_FORMAT, b"ok\n".into())),
                false => Err((StatusCode::SERVICE_UNAVAILABLE, "The capture is stuck.\n".into())),
            }
        }
        (_, "/metrics" | "/healthz" | profile::PATH | profile::STORE_PATH) => {
            Err((StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n".into()))
        }
        _ => Err((
            StatusCode::NOT_FOUND,
            format!("The metrics are at /metrics, and profiles at {}.\n", profile::PATH),
        )),
    };
    let (status, format, body) = match outcome {
        Ok((format, body)) => (StatusCode::OK, format, body),
        Err((status, text)) => (status, TEXT_FORMAT, text.into_bytes()),
    };
    let response = Response::builder().status(status).header(CONTENT_TYPE, format);
    response.header(ALLOW, "GET, HEAD").body(body.into())
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpStream;

    use super::*;

    #[test]
    fn a_bare_port_means_loopback_and_a_busy_one_is_refused() {
        let first = Server::bind("0", Exposure::default()).unwrap();
        assert!(first.address().ip().is_loopback());
        let error = Server::bind(&first.address().to_string(), Exposure::default()).unwrap_err();
        assert!(error.to_string().contains("in use"), "{error}");
        let error = Server::bind("99999", Exposure::default()).unwrap_err();
        assert!(error.to_string().contains("HOST:PORT"), "{error}");
    }

    #[test]
    fn private_code_is_shown_only_when_both_ends_are_loopback() {
        let private = Exposure { with_paths: true, is_code_private: true };
        for (ends, detail) in [
            (["127.0.0.1:1", "127.0.0.1:2"], Detail::Paths),
            (["[::ffff:127.0.0.1]:1", "[::1]:2"], Detail::Paths),
            (["192.0.2.1:1", "192.0.2.2:2"], Detail::Totals),
            (["192.0.2.1:1", "127.0.0.6:2"], Detail::Totals),
        ] {
            let ends = ends.map(|end| end.parse().unwrap());
            assert_eq!(private.detail(ends), detail, "{ends:?}");
            assert_eq!(Exposure::default().detail(ends), Detail::Code);
        }
    }

    #[tokio::test]
    async fn a_client_that_gets_only_totals_gets_no_contexts_and_no_profile() {
        use http_body_util::BodyExt;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let stream = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let client = Arc::new(Client { detail: Detail::Totals, stream });
        let (_publisher, snapshots) = watch::channel(Arc::default());
        let site = Arc::new(Site { snapshots, turns: Semaphore::new(1), started: Instant::now() });
        let get = |path| answer(Request::get(path).body(()).unwrap(), site.clone(), client.clone());
        for path in [profile::PATH, profile::STORE_PATH] {
            assert_eq!(get(path).await.unwrap().status(), 403);
        }
        assert_eq!(get("/healthz").await.unwrap().status(), 200);
        let body = get("/metrics").await.unwrap().into_body().collect().await.unwrap().to_bytes();
        let text = str::from_utf8(&body).unwrap();
        assert!(text.contains("ampd_cgroup_finding") && !text.contains("ampd_context"), "{text}");
    }

    #[test]
    fn clients_that_are_silent_or_hang_up_keep_nobody_out() {
        let server = Server::bind("0", Exposure::default()).unwrap();
        let address = server.address();
        let (_publisher, snapshots) = watch::channel(Arc::default());
        server.serve(snapshots).unwrap();
        let connect = || TcpStream::connect(address).unwrap();
        let ask = |path: &str, stops_sending| {
            let mut client = connect();
            write!(client, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
            if stops_sending {
                client.shutdown(std::net::Shutdown::Write).unwrap();
            }
            std::io::read_to_string(client).unwrap()
        };
        for _ in 0..=profile::MAX_AT_ONCE {
            assert!(ask(profile::PATH, true).contains("Keep the connection open"));
        }
        let _silent: Vec<_> = (0..3 * MAX_CONNECTIONS).map(|_| connect()).collect();
        for stops_sending in [false, true] {
            assert!(ask("/metrics", stops_sending).contains("\nampd_references_total 0"));
        }
    }
}
