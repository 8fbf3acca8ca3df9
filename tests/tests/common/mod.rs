//! What the tests that speak HTTP share.

use ampd_tests::{Process, Result, Scratch};
use anyhow::Context;
use serde_json::Value;

pub fn get(url: &str, query: &[(&str, &str)]) -> Result<String> {
    let request = ureq::get(url).query_pairs(query.iter().copied()).config().proxy(None).build();
    Ok(request.call()?.body_mut().read_to_string()?)
}

/// A real Prometheus that scrapes one address.
pub struct Prometheus {
    _server: Process,
    url: String,
}

impl Prometheus {
    pub fn scraping(scratch: &Scratch, address: &str) -> Result<Self> {
        let configuration = format!(
            "scrape_configs: [{{ job_name: ampd, scrape_interval: 2s, static_configs: [{{ targets: ['{address}'] }}] }}]"
        );
        std::fs::write(scratch.join("prometheus.yml"), configuration)?;
        let flags = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            "--web.listen-address=127.0.0.1:0",
        ];
        let server = Process::spawn(scratch.command("prometheus").args(flags))?;
        let port = |server: &Process| {
            let log = server.stderr();
            let line = log.lines().find(|line| line.contains("Listening on"))?;
            line.rsplit_once("127.0.0.1:")?.1.trim().parse::<u16>().ok()
        };
        server.wait_for("Prometheus", |it| {
            port(it).is_some() && it.stderr().contains("Server is ready")
        })?;
        Ok(Self {
            url: format!("http://127.0.0.1:{}/api/v1/query", port(&server).context("no port")?),
            _server: server,
        })
    }

    /// The series that answer a query. One that is wrong is an error.
    pub fn query(&self, query: &str) -> Result<Value> {
        let answer = get(&self.url, &[("query", query)]).context(query.to_owned())?;
        Ok(serde_json::from_str::<Value>(&answer)?["data"]["result"].take())
    }
}
