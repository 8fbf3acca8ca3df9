//! Policies by name.

use std::str::FromStr;

use crate::kernel::{Kernel, Settings};
use crate::policy::{
    Amp, Anemone, Arc, Auto, Cache, Car, Dear, IoLite, Lfu, Lirs, Lru, Mru, Pcc, Ubm,
};

/// The settings that some policies take.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// For the random choices of AMP and of IO-Lite's VM.
    pub seed: u64,
    /// The percentage of Anemone's cache that is its write buffer.
    pub write_buffer_percent: u8,
    /// The anonymous pages that IO-Lite's VM must find at each reference.
    pub anonymous_faults: u32,
    /// The modelled kernel's readahead size, in blocks.
    pub readahead: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { seed: 1, write_buffer_percent: 25, anonymous_faults: 0, readahead: 0 }
    }
}

macro_rules! policy_names {
    ($($variant:ident = $name:literal),+) => {
        /// A policy that the simulator can run.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum PolicyName {
            $(#[doc = concat!("`", $name, "`")] $variant,)+
        }

        impl PolicyName {
            /// Every policy.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The name on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}

policy_names!(
    Lru = "lru",
    Mru = "mru",
    Lfu = "lfu",
    Opt = "opt",
    Arc = "arc",
    Car = "car",
    Lirs = "lirs",
    Ubm = "ubm",
    Pcc = "pcc",
    Dear = "dear",
    Amp = "amp",
    AmpLru = "amp-lru",
    IoLite = "iolite",
    Anemone = "anemone",
    Auto = "auto",
    Kernel = "kernel",
    KernelAuto = "kernel-auto"
);

impl PolicyName {
    /// An empty cache, or `None` for `opt`, which needs the whole trace: see [`crate::policy::Future`].
    pub fn build(self, capacity: usize, options: Options) -> Option<Box<dyn Cache>> {
        let linux = Settings::linux(options.readahead);
        Some(match self {
            Self::Opt => return None,
            Self::Lru => Box::new(Lru::new(capacity)),
            Self::Mru => Box::new(Mru::new(capacity)),
            Self::Lfu => Box::new(Lfu::new(capacity)),
            Self::Arc => Box::new(Arc::new(capacity)),
            Self::Car => Box::new(Car::new(capacity)),
            Self::Lirs => Box::new(Lirs::new(capacity)),
            Self::Ubm => Box::new(Ubm::new(capacity)),
            Self::Pcc => Box::new(Pcc::new(capacity)),
            Self::Dear => Box::new(Dear::new(capacity)),
            Self::Amp => Box::new(Amp::<Arc>::new(capacity, options.seed)),
            Self::AmpLru => Box::new(Amp::<Lru>::new(capacity, options.seed)),
            Self::IoLite => Box::new(IoLite::new(capacity, options.anonymous_faults, options.seed)),
            Self::Auto => Box::new(Auto::new(capacity)),
            Self::Kernel => Box::new(Kernel::new(capacity as u64, linux)),
            Self::KernelAuto => Box::new(Auto::on(capacity, linux)),
            Self::Anemone => {
                let percent = options.write_buffer_percent.min(100);
                let write_buffer = (capacity as u128 * u128::from(percent) / 100) as usize;
                Box::new(Anemone::new(write_buffer, capacity - write_buffer))
            }
        })
    }
}

/// A name that no policy has.
#[derive(Debug, thiserror::Error)]
#[error("no policy is called {0:?}; the policies are {names}", names = known_names())]
pub struct UnknownPolicy(String);

fn known_names() -> String {
    PolicyName::ALL.iter().map(|policy| policy.name()).collect::<Vec<_>>().join(" ")
}

impl FromStr for PolicyName {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let known = Self::ALL.iter().find(|policy| policy.name().eq_ignore_ascii_case(name.trim()));
        known.copied().ok_or_else(|| UnknownPolicy(name.into()))
    }
}
