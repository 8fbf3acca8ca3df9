//! The HTML report of a real capture, in headless Chromium.

use std::process::Command;

use ampd_tests::mounts::Mount;
use ampd_tests::{GIB, KIB, MIB, Process, Result, Scratch, Trial, ampd, live, run};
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

    let shown = |rows: &str| {
        browser.evaluate(&format!(
            "[...document.querySelectorAll('{rows}')].filter(it => it.offsetHeight).length"
        ))
    };
    assert!(shown("#directories tbody")?.as_u64() > Some(1));
    browser.click("document.querySelector('#directories button')")?;
    assert_eq!(shown("#directories tbody")?, 1);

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

#[test]
fn a_stretch_of_the_timeline_shows_who_stalled_then_and_a_diff_shows_who_gained() -> Result {
    let _live = live!("chromium", "chromedriver");
    let scratch = Scratch::new()?;
    let disk = Mount::with_latency(&scratch, GIB, 128 * KIB, std::time::Duration::from_millis(5))?;
    disk.root.file("first", 4 * MIB)?;
    disk.root.file("second", 4 * MIB)?;
    for (name, pause) in [("before", "$WORKLOAD loop first; sleep 4"), ("after", ":")] {
        let flags = ["json", "html"]
            .map(|format| format!("-o{}", scratch.join(format!("{name}.{format}")).display()));
        let job = disk.root.shell(&format!("{pause}; $WORKLOAD loop second --caller b"));
        Trial::new(job).traced(&["--observe", &flags[0], &flags[1]])?;
    }
    run(ampd()
        .args(["diff", "before.json", "after.json", "-o", "diff.html"])
        .current_dir(scratch.path()))?
    .succeeded()?;
    let browser = Browser::start(&scratch)?;
    let open = |name| {
        browser.post("/url", json!({ "url": format!("file://{}", scratch.join(name).display()) }))
    };

    open("before.html")?;
    let area = browser.evaluate(
        "(area => (area.scrollIntoView(), area))(document.querySelector('#when .area'))",
    )?;
    let half = browser
        .evaluate("document.querySelector('#when .area').clientWidth >> 1")?
        .as_i64()
        .context("no width")?;
    for (end, stalled, idle) in [(-half, "caller_a", "caller_b"), (half, "caller_b", "caller_a")] {
        let to = |x: i64| json!({ "type": "pointerMove", "origin": area, "x": x, "y": 0 });
        let steps = json!([to(0), { "type": "pointerDown", "button": 0 }, to(end), { "type": "pointerUp", "button": 0 }]);
        browser.post(
            "/actions",
            json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }),
        )?;
        let listed = browser.evaluate("document.getElementById('stallers').innerText")?.to_string();
        assert!(listed.contains(stalled) && !listed.contains(idle), "{listed}");
    }

    open("diff.html")?;
    let first =
        browser.evaluate("document.querySelector('#contexts tbody').innerText")?.to_string();
    assert!(first.contains("caller_a") && first.contains("-100%"), "{first}");
    let titles = "[...document.querySelectorAll('.flame:not([hidden]) title')]";
    let fill = browser.evaluate(&format!(
        "getComputedStyle({titles}.find(it => /pread/.test(it.textContent)).nextSibling).fill"
    ))?;
    assert!(
        fill.as_str().is_some_and(|it| it.ends_with("255)") && !it.contains("(255")),
        "what shrank is blue: {fill}"
    );
    assert_eq!(browser.log("browser")?, Vec::<String>::new());
    Ok(())
}
