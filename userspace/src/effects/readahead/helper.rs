//! A child process of ampd's that takes orders and replies, as lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Builder;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::support::resource_use::Counted;

/// The child sees the end of its input when `orders` is dropped, or when ampd dies.
pub struct Helper<Order, Reply> {
    pub child: Counted,
    pub orders: Sender<Order>,
    pub replies: Receiver<Reply>,
}

impl<Order: Serialize + Send + 'static, Reply: DeserializeOwned + Send + 'static>
    Helper<Order, Reply>
{
    /// Runs ampd with these arguments. The probes leave its children alone.
    pub fn start(arguments: &[&str]) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        // A group of its own spares it what the terminal sends to ours.
        command.arg0("ampd").args(arguments).current_dir("/").process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child =
            Counted::spawn(&mut command).context("ampd cannot start its helper process")?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        let ((orders, waiting), (answers, replies)) = (channel(), channel());
        // Neither pipe may ever block the engine.
        let write = move || waiting.iter().try_for_each(|order: Order| send(&input, &order));
        let read = move || receive(BufReader::new(output)).all(|it| answers.send(it).is_ok());
        Builder::new().name("ampd-orders".into()).spawn(write)?;
        Builder::new().name("ampd-replies".into()).spawn(read)?;
        Ok(Self { child, orders, replies })
    }
}

pub fn send(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    let line = serde_json::to_string(message)? + "\n";
    out.write_all(line.as_bytes()).and_then(|()| out.flush())
}

/// The messages, until the other side is gone.
pub fn receive<T: DeserializeOwned>(input: impl BufRead) -> impl Iterator<Item = T> {
    input.lines().map_while(|line| serde_json::from_str(&line.ok()?).ok())
}
