//! The series. `docs/metrics.md` lists them. A count that is unknown has no series.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use crate::events::{self, CgroupNames, ProbeState, Tally, Unit};
use crate::model::profile::{CgroupView, ContextView, Labels, Snapshot};
use crate::support::text::{self, name_of};
use crate::support::units::PAGE_SIZE;

/// Only the costliest contexts have series of their own.
const MAX_CONTEXTS: usize = 20;
const MAX_CGROUPS: usize = 256;
const MAX_LABEL_COLUMNS: usize = 120;
/// A pod's cgroup has a path of about 200 characters, and differs from others at its end.
const MAX_NAME_COLUMNS: usize = 400;

type LabelSet = Vec<(Cow<'static, str>, String)>;

/// How much a client is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detail {
    /// Health, and the totals of the target and of each cgroup.
    Totals,
    /// Also contexts, with the names of their functions.
    Code,
    /// Also their files.
    Paths,
}

/// The snapshot in Prometheus's text format.
pub fn encode(snapshot: Arc<Snapshot>, detail: Detail) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("ampd");
    registry.register_collector(Box::new(Series { snapshot, detail }));
    let mut text = String::new();
    prometheus_client::encoding::text::encode_registry(&mut text, &registry)?;
    // The library writes OpenMetrics, which describes a counter without its suffix.
    let counters =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    Ok(counters.fold(text.clone(), |text, name| {
        ["HELP", "TYPE"].iter().fold(text, |text, tag| {
            text.replace(&format!("\n# {tag} {name} "), &format!("\n# {tag} {name}_total "))
        })
    }))
}

#[derive(Debug)]
struct Series {
    snapshot: Arc<Snapshot>,
    detail: Detail,
}

impl Collector for Series {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut out = Families(encoder);
        // A gauge comes first, so that a newline precedes the description of every counter.
        let version = vec![("version".into(), env!("CARGO_PKG_VERSION").into())];
        out.family(Gauge, "build_info", "The version of ampd.", [(version, Some(1.0))])?;
        self.totals(&mut out)?;
        self.health(&mut out)?;
        self.cgroups(&mut out)?;
        if self.detail == Detail::Totals { Ok(()) } else { self.contexts(&mut out) }
    }
}

impl Series {
    fn count(&self, counter: &events::Counter, tally: Tally) -> Option<f64> {
        self.snapshot.count(counter, tally).map(|count| counter.unit.in_base_unit(count))
    }

    #[rustfmt::skip]
    fn totals(&self, out: &mut Families) -> fmt::Result {
        let Snapshot { totals, memory, warm_start, .. } = &*self.snapshot;
        for (counter, names) in events::Counter::shown() {
            out.singles(&[(Counter, names.metric, counter.help, self.count(counter, totals.tally))])?;
        }
        let known = |seconds| self.snapshot.known(events::Probe::Stalls, seconds);
        let causes = totals.stalls.each().map(|(cause, seconds)| (vec![("cause".into(), name_of(cause))], known(seconds)));
        out.family(Counter, "stall_cause_seconds", "The time stalled, by its cause.", causes)?;
        let saved = totals.pages_saved as f64 * PAGE_SIZE as f64;
        out.singles(&[
            (Counter, "target_cpu_seconds", "The processor time of the target.", known(self.snapshot.ran.as_secs_f64())),
            (Gauge, "unused_bytes", "Read from disk and not referenced so far; an estimate.", self.snapshot.all_pages_unused().map(bytes)),
            (Counter, "dropped_bytes", "Dropped from the cache on advice.", Some(bytes(totals.pages_dropped))),
            (Counter, "regretted_bytes", "Dropped on advice, and read again while the kernel alone would have held it.", Some(bytes(totals.pages_regretted))),
            (Gauge, "prefetch_saved_seconds", "An estimate of the waiting that reading ahead has spared.", Some(self.snapshot.prefetch.map_or(0.0, |it| it.micros_saved as f64 / 1e6))),
            (Counter, "prefetched_bytes", "Read ahead by ampd.", Some(bytes(totals.pages_prefetched))),
            (Gauge, "estimated_saved_bytes", "Disk reads saved by advice so far; it falls when advice loses.", Some(saved)),
            (Gauge, "warm_start_fetched_bytes", "Remembered pages fetched for the latest start.", warm_start.map(|it| bytes(it.pages_fetched))),
            (Gauge, "warm_start_used_bytes", "Those of them that the target has used.", warm_start.map(|it| bytes(it.pages_used))),
            (Gauge, "memory_limit_bytes", "The memory that the target may use.", memory.map(|memory| number(memory.limit))),
            (Gauge, "memory_used_bytes", "The memory that counts against the limit.", memory.map(|memory| number(memory.used))),
            (Gauge, "memory_cached_bytes", "The page cache within the memory used.", memory.map(|memory| number(memory.cached))),
            (Gauge, "page_size_bytes", "The size of the page that a reference touches.", Some(bytes(1))),
        ])
    }

    #[rustfmt::skip]
    fn health(&self, out: &mut Families) -> fmt::Result {
        let health = &self.snapshot.health;
        out.singles(&[
            (Gauge, "advice_enabled", "1 if advice is on.", Some(health.advice_enabled.into())),
            (Gauge, "sampling_ratio", "The share of pages sampled at busy call sites.", Some(1.0 / number(health.sampling.scale()))),
            (Gauge, "overloaded", "1 if lost events have lowered the sampling ratio.", Some(health.overloaded.into())),
            (Counter, "events_lost", "Events that did not fit in the ring buffer.", Some(number(health.events_lost))),
            (Counter, "cpu_seconds", "The processor time of ampd.", Some(health.cpu.as_secs_f64())),
            (Counter, "probe_cpu_seconds", "An estimate of the processor time of its probes.", health.probe_cpu.map(|it| it.as_secs_f64())),
            (Gauge, "resident_memory_bytes", "The resident memory of ampd.", Some(number(health.resident_bytes))),
            (Gauge, "kernel_map_bytes", "The memory of the kernel maps of ampd.", Some(number(health.kernel_map_bytes))),
            (Counter, "stacks_recognised", "Stacks recognised in the probe.", Some(number(health.stacks_recognised))),
            (Counter, "stacks_unwound", "Stacks copied out and unwound.", Some(number(health.stacks_unwound))),
        ])?;
        let failed = health.stacks_failed.iter().map(|&(why, count)| (vec![("reason".into(), name_of(why))], Some(number(count))));
        out.family(Counter, "stacks_failed", "Stacks that could not be unwound whole.", failed)?;
        let probes = self.snapshot.capture.probes.iter().map(|status| {
            (vec![("probe".into(), name_of(status.probe))], Some((status.state == ProbeState::Working).into()))
        });
        out.family(Gauge, "probe_up", "1 if the probe is working.", probes)
    }

    #[rustfmt::skip]
    fn cgroups(&self, out: &mut Families) -> fmt::Result {
        let snapshot = &self.snapshot;
        let live = snapshot.cgroups.iter().filter(|_| snapshot.lists_cgroups()).filter(|it| !it.is_removed);
        let mut rows = Vec::from_iter(live.take(MAX_CGROUPS).map(|it| (cgroup_labels(&it.names), it)));
        // Names that differ only where they were cut would be one series twice.
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        rows.dedup_by(|a, b| a.0 == b.0);
        let mut each = |kind, name: &str, help, value: &dyn Fn(&CgroupView) -> Option<f64>| {
            out.family(kind, name, help, rows.iter().map(|(labels, it)| (labels.clone(), value(it))))
        };
        for (counter, names) in events::Counter::shown() {
            each(Counter, &format!("cgroup_{}", names.metric), counter.help, &|it| self.count(counter, it.tally()))?;
        }
        each(Gauge, "cgroup_memory_limit_bytes", "The limit that binds a cgroup.", &|it| it.limit().map(number))?;
        each(Gauge, "cgroup_memory_needed_bytes", "The memory that would end its re-reading.", &|it| it.diagnosis().memory_needed.map(number))?;
        each(Gauge, "cgroup_estimated_saved_bytes", "Its disk reads saved by advice so far.", &|it| Some(it.profile.totals.pages_saved as f64 * bytes(1)))?;
        let findings = rows.iter().filter_map(|(labels, it)| {
            let kind = ("kind".into(), name_of(it.diagnosis().findings.first()?.kind));
            Some(([labels, &[kind][..]].concat(), Some(1.0)))
        });
        out.family(Gauge, "cgroup_finding", "1 for the kind of a cgroup's first finding.", findings)
    }

    fn contexts(&self, out: &mut Families) -> fmt::Result {
        let snapshot = &self.snapshot;
        let contexts = snapshot.major_contexts().iter().take(MAX_CONTEXTS);
        let rows = Vec::from_iter(contexts.map(|it| (vec![("context".into(), it.hex_id())], it)));
        let mut each = |kind, name: &str, help, value: &dyn Fn(&ContextView) -> Option<f64>| {
            out.family(kind, name, help, rows.iter().map(|(id, it)| (id.clone(), value(it))))
        };
        for (counter, names) in events::Counter::shown() {
            each(Counter, &format!("context_{}", names.metric), counter.help, &|context| {
                // Reads pass from a context that hints to their users, and a counter must not fall.
                let may_fall = counter.unit == Unit::Pages && context.pages_hinted > 0;
                self.count(counter, context.tally).filter(|_| !may_fall)
            })?;
        }
        each(Gauge, "context_unused_bytes", "Read for a context and not used.", &|context| {
            snapshot.pages_unused(context).map(bytes)
        })?;
        each(Gauge, "context_footprint_bytes", "What a context is using now.", &|context| {
            snapshot.footprint(context).map(bytes)
        })?;

        let labels = Labels::new(snapshot);
        let infos = rows.into_iter().map(|(mut set, context)| {
            let file = context.files.first().filter(|_| self.detail == Detail::Paths);
            set.push(label("frames", labels.of(context)));
            set.push(label("pattern", context.pattern.name()));
            set.push(label("policy", context.policy().unwrap_or("none")));
            set.extend(file.map(|file| label("path", file.name())));
            (set, Some(1.0))
        });
        out.family(Gauge, "context_info", "The frames, pattern and policy of a context.", infos)
    }
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn singles(&mut self, rows: &[(MetricType, &str, &str, Option<f64>)]) -> fmt::Result {
        for &(kind, name, help, value) in rows {
            if let Some(value) = value {
                sample(&mut self.0.encode_descriptor(name, help, None, kind)?, kind, value)?;
            }
        }
        Ok(())
    }

    fn family(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (LabelSet, Option<f64>)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        let mut known = series.into_iter().filter_map(|(labels, value)| Some((labels, value?)));
        known.try_for_each(|(labels, value)| {
            sample(&mut family.encode_family(&labels)?, kind, value)
        })
    }
}

fn sample(encoder: &mut MetricEncoder, kind: MetricType, value: f64) -> fmt::Result {
    match kind {
        Counter => encoder.encode_counter::<LabelSet, _, f64>(&value, None),
        _ => encoder.encode_gauge(&value),
    }
}

/// OpenTelemetry's keys, as Prometheus spells them.
fn cgroup_labels(names: &CgroupNames) -> LabelSet {
    let label = |(key, name): (&str, _)| {
        (key.replace('.', "_").into(), escaped(&text::fit_end(&text::safe(name), MAX_NAME_COLUMNS)))
    };
    names.attributes().map(label).collect()
}

fn label(key: &'static str, value: impl AsRef<[u8]>) -> (Cow<'static, str>, String) {
    (key.into(), escaped(&text::fit(&text::safe(value), MAX_LABEL_COLUMNS)))
}

/// The library does not escape label values. Safe text has no newline.
fn escaped(safe: &str) -> String {
    safe.replace('\\', r"\\").replace('"', r#"\""#)
}

fn number(count: u64) -> f64 {
    count as f64
}

fn bytes(pages: u64) -> f64 {
    pages as f64 * PAGE_SIZE as f64
}
