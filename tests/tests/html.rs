//! The HTML report of a real capture, in headless Chromium.

use std::process::Command;

use ampd_tests::{Process, Result, Scratch, live};
use anyhow::{Context, ensure};
use serde_json::{Value, json};

/// A WebDriver session. Dropping the driver ends the browser too.
struct Browser {
    _driver: Process,
    url: String,
}

impl Browser {
    fn start(scratch: &Scratch) -> Result<Self> {
        const READY: &str = "started successfully on port ";
        let driver = Process::spawn(
            Command::new("chromedriver").arg("--port=0").env("TMPDIR", scratch.path()),
        )?;
        let port = |driver: &Process| {
            Some(driver.stdout().split_once(READY)?.1.split_once('.')?.0.to_owned())
        };
        driver.wait_for("chromedriver", |driver| port(driver).is_some())?;
        let url = format!("http://127.0.0.1:{}/session", port(&driver).context("no port")?);

        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--window-size=1280,1600",
        ];
        // Chromium will not start as root with its sandbox.
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut browser = Self { _driver: driver, url };
        let session = browser.post(
            "",
            json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "ALL", "performance": "ALL" },
        } } }),
        )?;
        browser.url += &format!("/{}", session["sessionId"].as_str().context("no session")?);
        Ok(browser)
    }

    fn post(&self, path: &str, body: Value) -> Result<Value> {
        let request = ureq::post(format!("{}{path}", self.url))
            .config()
            .proxy(None)
            .http_status_as_error(false)
            .build();
        let mut response = request.send(body.to_string())?;
        let mut reply: Value = serde_json::from_str(&response.body_mut().read_to_string()?)?;
        ensure!(response.status().is_success(), "{path}: {reply}");
        Ok(reply["value"].take())
    }

    fn evaluate(&self, expression: &str) -> Result<Value> {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Clicks, with the mouse, on the element that `expression` gives.
    fn click(&self, expression: &str) -> Result {
        let element = self.evaluate(expression)?;
        let id = element.as_object().and_then(|element| element.values().next()?.as_str());
        self.post(&format!("/element/{}/click", id.context("no such element")?), json!({}))
            .map(drop)
    }

    fn log(&self, kind: &str) -> Result<Vec<String>> {
        let entries: Vec<Value> =
            serde_json::from_value(self.post("/se/log", json!({ "type": kind }))?)?;
        Ok(entries
            .iter()
            .map(|entry| entry["message"].as_str().unwrap_or_default().into())
            .collect())
    }
}

#[test]
fn the_page_sorts_searches_and_zooms_offline_and_without_errors() -> Result {
    let _live = live!("chromium", "chromedriver");
    let scratch = Scratch::new()?;
    let report = ampd_tests::hostile::capture(&scratch, &["html"])?;
    let browser = Browser::start(&scratch)?;
    let page = format!("file://{}", scratch.join("live.html").display());
    browser.log("performance")?;
    browser.post("/url", json!({ "url": page }))?;

    let text = browser.evaluate("document.body.innerText")?;
    assert!(text.as_str().unwrap().contains("<img src=x onerror=alert(1)>"), "{text}");
    assert_eq!(browser.evaluate("document.querySelectorAll('img, td b, .flame b').length")?, 0);
    assert!(
        browser.evaluate("document.querySelector('.dots').getBBox().width")?.as_f64() > Some(0.0)
    );

    let mut references: Vec<u64> =
        report.contexts.iter().map(|context| context.references).collect();
    references.sort_unstable_by(|a, b| b.cmp(a));
    for _ in ["descending", "ascending"] {
        browser.click("document.querySelectorAll('#contexts th')[2]")?;
        let column =
            "[...document.querySelectorAll('tr.row')].map(row => +row.cells[2].dataset.value)";
        assert_eq!(browser.evaluate(column)?, json!(references));
        references.reverse();
    }

    let search = |text: &str| {
        let field = "document.getElementById('search')";
        let typing = format!("{field}.value = '{text}', {field}.dispatchEvent(new Event('input'))");
        let shown =
            "[...document.querySelectorAll('tr.row')].filter(row => row.offsetHeight).length";
        browser.evaluate(&format!("({typing}, {shown})"))
    };
    // Besides its reads, it may fault in some of the program's code.
    let stacks =
        report.json["contexts"].as_array().unwrap().iter().map(|it| it["stack"].to_string());
    let matching = stacks.filter(|stack| stack.contains("caller_b")).count();
    assert!((1..report.contexts.len()).contains(&matching));
    assert_eq!((search("no such name")?, search("CALLER_B")?), (json!(0), json!(matching)));
    search("")?;
    browser.click("[...document.querySelectorAll('[name=weight]')].pop()")?;

    let frame = |name: &str| {
        let titles = "[...document.querySelectorAll('.flame:not([hidden]) title')]";
        // Whole names only: the root, `all`, is also the end of `call`.
        format!("{titles}.find(title => /(^|::){name} \\(/.test(title.textContent)).parentNode")
    };
    let width = |name| -> Result<f64> {
        let pixels = browser.evaluate(&format!(
            "{}.querySelector('rect').getBoundingClientRect().width",
            frame(name)
        ))?;
        pixels.as_f64().context("no width")
    };
    let (whole, before) = (width("all")?, width("caller_b")?);
    assert!(before > 0.0 && before < whole * 0.9, "{before} of {whole}");
    browser.click(&frame("caller_b"))?;
    assert_eq!((width("caller_b")?, width("caller_a")?), (whole, 0.0));
    browser.click(&frame("all"))?;
    assert_eq!(width("caller_b")?, before);
    let fill = browser
        .evaluate(&format!("getComputedStyle({}.querySelector('rect')).fill", frame("caller_a")))?;
    let badge = "getComputedStyle(document.querySelector('.badge.loop')).backgroundColor";
    assert_eq!(fill, browser.evaluate(badge)?, "a loop's frames have the colour of loops");

    assert_eq!(browser.log("browser")?, Vec::<String>::new());
    let events = browser
        .log("performance")?
        .into_iter()
        .filter_map(|event| serde_json::from_str(&event).ok());
    let requests: Vec<Value> = events
        .filter(|event: &Value| event["message"]["method"] == "Network.requestWillBeSent")
        .map(|event| event["message"]["params"]["request"]["url"].clone())
        .filter(|url| !url.as_str().is_some_and(|url| url.starts_with("data:")))
        .collect();
    assert_eq!(requests, [page]);
    Ok(())
}
