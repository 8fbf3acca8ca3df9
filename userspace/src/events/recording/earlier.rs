//! Reading versions 1 to 5. Their records have no length, and four kinds are no longer written.

use std::time::Duration;

use super::fields::Input;
use super::records::Record;
use crate::events::{Cause, Event, Health};

pub const LAST_VERSION: u32 = 5;

const DISK_READ: u8 = 8;
const JOURNAL_OF_FIRST_CACHES: u8 = 15;
const DISK_READ_WITH_WAIT: u8 = 16;
const HEALTH_WITH_GAPS: u8 = 20;
const LAST_TAG: u8 = 28;

pub fn read(input: &mut Input) -> Option<Record> {
    Some(Record::Event(match input.get()? {
        tag @ (DISK_READ | DISK_READ_WITH_WAIT) => {
            let (process, context, file, pages) =
                (input.get()?, input.get()?, input.get()?, input.get()?);
            let waited = if tag == DISK_READ { Duration::ZERO } else { input.get()? };
            Event::disk_use((process, context, file), pages, (Cause::Read, waited))
        }
        JOURNAL_OF_FIRST_CACHES => {
            Event::Journal { cache: input.get::<u8>()?.into(), entry: input.get()? }
        }
        HEALTH_WITH_GAPS => {
            // The first is the time for which reads went unwatched. A recorded run had none.
            let (_, rested) = input.get::<(Duration, Duration)>()?;
            Event::Health(Health { rested, ..input.get()? }.into())
        }
        tag @ ..=LAST_TAG => return Record::of(tag, input),
        _ => return None,
    }))
}
