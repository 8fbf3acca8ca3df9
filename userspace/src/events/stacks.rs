//! Call stacks.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::files::Name;

const LINK: &[u8] = b"[inferred]";

/// A call stack, innermost frame first, with recursion folded.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stack {
    pub frames: Vec<Frame>,
    /// Why unwinding stopped short, if it did.
    pub failure: Option<StackFailure>,
}

/// A function on a stack. Inlined functions come before their caller and share its offset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Frame {
    /// The path of the binary, `[jit]`, or a language's name in brackets.
    pub module: Name,
    /// The offset of the program counter or return address in that file.
    pub offset: u64,
    pub symbol: Option<Arc<str>>,
    pub file: Option<Name>,
    pub line: Option<u32>,
    pub inlined: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Native,
    Python,
    Java,
    Javascript,
}

impl Language {
    /// What its frames have in place of a binary.
    fn module(self) -> &'static [u8] {
        match self {
            Self::Native => b"[jit]",
            Self::Python => b"[python]",
            Self::Java => b"[java]",
            Self::Javascript => b"[javascript]",
        }
    }
}

impl Frame {
    pub fn of(language: Language, symbol: Arc<str>, file: Option<Name>, line: Option<u32>) -> Self {
        Self {
            module: language.module().into(),
            symbol: Some(symbol),
            file,
            line,
            ..Self::default()
        }
    }

    /// What stands between a pool's frames and those of the function that ampd takes to be waiting for it.
    pub fn link() -> Self {
        Self {
            module: LINK.into(),
            symbol: Some("[pool's caller, inferred]".into()),
            ..Self::default()
        }
    }

    pub fn is_link(&self) -> bool {
        *self.module == *LINK
    }

    pub fn language(&self) -> Language {
        let mut managed = [Language::Python, Language::Java, Language::Javascript].into_iter();
        managed.find(|language| *language.module() == *self.module).unwrap_or(Language::Native)
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum StackFailure {
    /// A kernel thread, such as an io_uring worker, made the reference.
    NoUserStack,
    /// An address lay in no known mapping.
    UnknownMapping,
    /// The binary could not be opened or parsed.
    UnreadableBinary,
    /// There was no usable unwind table, and no frame pointer.
    NoUnwindInfo,
    /// The stack was longer than the copy.
    TooDeep,
    /// The ring buffer had no room for a copy.
    Overload,
    /// The frames of this version of a language's runtime cannot be read.
    UnknownRuntime,
    /// A runtime's structures had changed or gone by the time that they were read.
    UnreadableRuntime,
    /// A virtual thread's outer frames were on the heap, and were not read.
    OnHeap,
}

/// Why a source of names gave none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum NameFailure {
    /// A binary's table of Go functions, or its `.gnu_debugdata`, could not be read.
    MalformedTable,
    /// The rest are about debuginfod.
    NotOnServer,
    WrongBuildId,
    ServerFailed,
}
