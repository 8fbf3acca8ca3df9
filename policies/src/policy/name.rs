//! Policies by name.

use std::str::FromStr;

use smart_default::SmartDefault;
use strum::{IntoStaticStr, VariantArray};

use super::recency::{Lru, Mru};
use super::{Anemone, Cache, IoLite, amp, arc, auto, car, dear, lfu, lirs, pcc, ubm};
use crate::kernel::{Kernel, Settings};

/// The settings that some policies take.
#[derive(Clone, Copy, Debug, SmartDefault)]
pub struct Options {
    /// For the random choices of AMP and of IO-Lite's VM.
    #[default = 1]
    pub seed: u64,
    /// The percentage of Anemone's cache that is its write buffer.
    #[default = 25]
    pub write_buffer_percent: u8,
    /// The anonymous pages that IO-Lite's VM must find at each reference.
    pub anonymous_faults: u32,
    /// The modelled kernel's readahead size, in blocks.
    pub readahead: u64,
}

/// A policy that the simulator can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[expect(missing_docs, reason = "each policy's file describes it")]
pub enum PolicyName {
    Lru,
    Mru,
    Lfu,
    Opt,
    Arc,
    Car,
    Lirs,
    Ubm,
    Pcc,
    Dear,
    Amp,
    AmpLru,
    #[strum(serialize = "iolite")]
    IoLite,
    Anemone,
    Auto,
    Kernel,
    KernelAuto,
}

impl PolicyName {
    /// Every policy.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// An empty cache, or `None` for `opt`, which needs the whole trace: see [`crate::policy::Future`].
    pub fn build(self, capacity: usize, options: Options) -> Option<Box<dyn Cache>> {
        let linux = Settings::linux(options.readahead);
        Some(match self {
            Self::Opt => return None,
            Self::Lru => Box::new(Lru::new(capacity)),
            Self::Mru => Box::new(Mru::new(capacity)),
            Self::Lfu => Box::new(lfu::Lfu::new(capacity)),
            Self::Arc => Box::new(arc::Arc::new(capacity)),
            Self::Car => Box::new(car::Car::new(capacity)),
            Self::Lirs => Box::new(lirs::Lirs::new(capacity)),
            Self::Ubm => Box::new(ubm::Ubm::new(capacity)),
            Self::Pcc => Box::new(pcc::Pcc::new(capacity)),
            Self::Dear => Box::new(dear::Dear::new(capacity)),
            Self::Amp => Box::new(amp::Amp::new(arc::Arc::new(capacity), capacity, options.seed)),
            Self::AmpLru => Box::new(amp::Amp::new(Lru::new(capacity), capacity, options.seed)),
            Self::IoLite => Box::new(IoLite::new(capacity, options.anonymous_faults, options.seed)),
            Self::Auto => Box::new(auto::advised(capacity, Settings::default())),
            Self::Kernel => Box::new(Kernel::new(capacity as u64, linux)),
            Self::KernelAuto => Box::new(auto::advised(capacity, linux)),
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
#[error("no policy is called {0:?}; the policies are {names}", names = NAMES.join(" "))]
pub struct UnknownPolicy(String);

const NAMES: &[&str] = <PolicyName as strum::VariantNames>::VARIANTS;

impl FromStr for PolicyName {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let known = Self::ALL.iter().find(|policy| policy.name().eq_ignore_ascii_case(name.trim()));
        known.copied().ok_or_else(|| UnknownPolicy(name.into()))
    }
}
