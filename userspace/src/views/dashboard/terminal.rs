//! The terminal, which is put back as it was on every way out.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event};
use ratatui::crossterm::terminal::{self, Clear, ClearType};
use ratatui::crossterm::{cursor, execute};
use ratatui::style::Color;
use ratatui::{Frame, Terminal};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use crate::support::signals;

/// The terminal while it is in raw mode, for the panic hook.
static TAKEN: Mutex<Option<File>> = Mutex::new(None);

pub struct Tty {
    terminal: Terminal<CrosstermBackend<Screen>>,
    device: File,
    has_colour: bool,
}

impl Tty {
    /// Takes over the terminal. `alternative` tells a user who has none what to do.
    pub fn open(alternative: &str) -> Result<Self> {
        let no_terminal = || format!("the dashboard needs a terminal; {alternative}");
        ensure!(io::stdout().is_terminal() || io::stderr().is_terminal(), no_terminal());
        let device = File::options().read(true).write(true).open("/dev/tty");
        let own = || io::stdin().as_fd().try_clone_to_owned().map(File::from);
        let device =
            device.or_else(|_| own()).ok().filter(File::is_terminal).with_context(no_terminal)?;

        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                restore();
                report(panic);
            }));
        });
        let screen = Screen(BufWriter::with_capacity(1 << 16, device.try_clone()?));
        let terminal = Terminal::new(CrosstermBackend::new(screen))?;
        let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        *TAKEN.lock() = Some(device.try_clone()?);
        let mut this = Self { terminal, device, has_colour };
        terminal::enable_raw_mode().with_context(no_terminal)?;
        execute!(this.device, terminal::EnterAlternateScreen, Clear(ClearType::All))?;
        Ok(this)
    }

    pub fn draw(&mut self, draw: impl FnOnce(&mut Frame)) -> Result<()> {
        ensure!(TAKEN.lock().is_some(), "another thread panicked");
        self.terminal.draw(|frame| {
            draw(frame);
            if !self.has_colour {
                frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
            }
        })?;
        Ok(())
    }

    /// The next key or resize, if one comes in time.
    pub fn event(&mut self, timeout: Duration) -> Result<Option<Event>> {
        // crossterm spins for ever on a terminal that has hung up, so it is asked only afterwards.
        for wait in [Duration::ZERO, timeout] {
            let mut device = [PollFd::new(&self.device, PollFlags::IN)];
            let _ = poll(&mut device, Some(&Timespec::try_from(wait)?));
            let is_gone = device[0].revents().intersects(PollFlags::HUP | PollFlags::ERR);
            ensure!(!is_gone, "the terminal has hung up");
            if device[0].revents().contains(PollFlags::IN) {
                // crossterm waits for an edge, and forgets one that comes with a resize. Setting
                // the modes makes the kernel raise another.
                tcsetattr(&self.device, OptionalActions::Now, &tcgetattr(&self.device)?)?;
            }
            if event::poll(Duration::ZERO)? {
                return Ok(Some(event::read()?));
            }
        }
        Ok(None)
    }
}

impl Drop for Tty {
    fn drop(&mut self) {
        restore();
    }
}

/// Writes to the terminal while it is ours. After that it takes anything and writes nothing:
/// ratatui, when dropped, prints to standard error if it cannot show the cursor, and that can panic.
struct Screen(BufWriter<File>);

impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if TAKEN.lock().is_some() { self.0.write(bytes) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        if TAKEN.lock().is_some() { self.0.flush() } else { Ok(()) }
    }
}

fn restore() {
    if let Some(mut device) = TAKEN.lock().take() {
        let _ = execute!(device, terminal::LeaveAlternateScreen, cursor::Show);
        let _ = terminal::disable_raw_mode();
    }
}

/// A flag that is set by the signals that would otherwise end the program with the terminal raw.
pub fn stop_on_signals() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    let fatal = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];
    for signal in fatal.into_iter().filter(|&signal| !signals::is_ignored(signal)) {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::{FromRawFd, OwnedFd};
    use std::os::unix::process::CommandExt;
    use std::process::Command;
    use std::ptr::{null, null_mut};

    use super::*;

    const CHILD: &str = "AMPD_TEST_PANICS";

    /// Runs itself again on a terminal of its own, and panics there.
    #[test]
    fn a_panic_in_any_thread_restores_the_terminal_before_its_message() {
        if std::env::var_os(CHILD).is_some() {
            std::mem::forget(Tty::open("").unwrap());
            let _ = std::thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        let (mut master, mut slave) = (0, 0);
        // SAFETY: both pointers are to live integers, and the others may be null.
        let status = unsafe { libc::openpty(&mut master, &mut slave, null_mut(), null(), null()) };
        assert_eq!(status, 0);
        // SAFETY: `openpty` made these two descriptors, and nothing else owns them.
        let [master, slave] = [master, slave].map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        let modes = || tcgetattr(&slave).unwrap().local_modes;
        let before = modes();

        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .args(["a_panic_in_any_thread", "--nocapture"])
            .env(CHILD, "1")
            .env("RUST_BACKTRACE", "0");
        let stream = || slave.try_clone().unwrap();
        child.stdin(stream()).stdout(stream()).stderr(stream());
        let adopt_terminal = || {
            rustix::process::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(rustix::stdio::stdin())?)
        };
        // SAFETY: the closure only makes two system calls.
        assert!(unsafe { child.pre_exec(adopt_terminal) }.status().unwrap().success());

        assert_eq!(modes(), before);
        let (mut master, mut shown) = (File::from(master), String::new());
        while !shown.contains("test result") {
            let mut buffer = [0; 4096];
            let length = master.read(&mut buffer).unwrap();
            shown += &String::from_utf8_lossy(&buffer[..length]);
        }
        let order =
            ["\x1b[?1049h", "\x1b[?1049l", "on purpose"].map(|text| shown.find(text).unwrap());
        assert!(order.is_sorted(), "{shown:?}");
    }
}
