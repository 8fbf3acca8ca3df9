//! The command line that was meant, when a target is given without `--` or `--pid`.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser};
use rustix::fs::Access;

use super::Cli;
use crate::support::text;

const MAX_TYPOS: usize = 2;

/// A hint is given only if the command line that it shows would be accepted.
pub fn for_stray_word(error: &clap::Error, arguments: &[OsString]) -> Option<String> {
    let context = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand | ErrorKind::ArgumentConflict => {
            ContextKind::InvalidSubcommand
        }
        _ => return None,
    };
    let ContextValue::String(word) = error.get(context)? else { return None };
    if word.starts_with('-') || Cli::command().find_subcommand(arguments.get(1)?).is_some() {
        return None;
    }
    let (purpose, missing) = if crate::commands::live::parse_pids(word).is_ok() {
        ("to trace a running process", "--pid")
    } else if is_program(word) {
        ("to trace a command", "--")
    } else if Path::new(word).is_file() {
        ("to read a recording", "report")
    } else if let Some(tool) = tool_resembling(word) {
        return Some(format!("there is no tool '{}'; did you mean '{tool}'?", text::safe(word)));
    } else {
        ("to trace a command", "--")
    };
    let places = (1..arguments.len()).filter(|&at| arguments[at].to_string_lossy() == *word);
    let mut mended =
        places.map(|at| [&arguments[..at], &[missing.into()], &arguments[at..]].concat());
    let mended = mended.find(|arguments| Cli::try_parse_from(arguments).is_ok())?;
    let words: Vec<_> = mended[1..].iter().map(|word| quote(word)).collect();
    Some(format!("{purpose}, use: ampd {}", words.join(" ")))
}

fn tool_resembling(word: &str) -> Option<String> {
    let ampd = Cli::command();
    let mut tools = ampd.get_subcommands().filter(|tool| !tool.is_hide_set());
    let tool =
        tools.find(|tool| strsim::damerau_levenshtein(tool.get_name(), word) <= MAX_TYPOS)?;
    Some(tool.get_name().into())
}

fn is_program(name: &str) -> bool {
    let runs = |path: &Path| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    let directories = std::env::var_os("PATH").unwrap_or_default();
    runs(name.as_ref()) || std::env::split_paths(&directories).any(|it| runs(&it.join(name)))
}

fn quote(word: &OsStr) -> String {
    let word = text::safe(word.as_encoded_bytes());
    let is_plain = |c: char| c.is_alphanumeric() || "-_=+.,:/@%".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        word
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
