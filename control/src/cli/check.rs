//! `icefloe check`: whether a config is right and the machine ready, and what the meters will cost.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use icefloe_config::{Config, Counters, Meter};
use icefloe_dataplane::epoch::{Count, Epoch};
use icefloe_dataplane::shard::Footprint;
use icefloe_estimator::epsilon_for;
use indicatif::BinaryBytes;

use super::usage;
use crate::machine::budget;
use crate::machine::{self, Finding, Host, Severity};
use crate::output::printable::printable;
use crate::output::table::grouped;
use crate::output::{alerts, api, export};
use crate::runtime::engine;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Start and stop the NICs on trial, and fail also if this machine could not run the config
    #[arg(long)]
    strict: bool,
    /// Check only the file, and not the machine: for the config of a meter that is running
    #[arg(long, conflicts_with = "strict")]
    config_only: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let config = engine::load(&args.config).map_err(usage)?;
    let workers = config.workers();
    let mut out = io::stdout().lock();
    for meter in &config.meters {
        describe(&mut out, meter, workers)?;
    }
    for warning in config.warnings() {
        writeln!(out, "warning: {}", printable(&warning))?;
    }
    let path = args.config.display();
    if args.config_only {
        return Ok(writeln!(out, "{path} is valid")?);
    }
    let table_bytes = budget::ordinary_bytes(&config, &Host::this());
    budget::check(table_bytes).map_err(usage)?;
    let mut findings = unusable_files(&config);
    findings.extend(machine::inspect(&config, table_bytes));
    if findings.iter().all(|finding| finding.severity != Severity::Problem) {
        findings.extend(try_nics(&config, args.strict));
    }
    for finding in &findings {
        let severity = match finding.severity {
            Severity::Note => "note",
            Severity::Warning => "warning",
            Severity::Problem => "problem",
        };
        let lines: Vec<_> = finding.what.lines().map(|line| printable(line).to_string()).collect();
        writeln!(out, "{severity}: {}", lines.join("\n  "))?;
        finding.remedy.iter().try_for_each(|remedy| writeln!(out, "  to fix: {}", printable(remedy)))?;
    }
    if findings.iter().all(|finding| finding.severity != Severity::Problem) {
        return Ok(writeln!(out, "{path} is valid, and this machine can run it")?);
    }
    let verdict =
        format!("{path} is valid, but this machine cannot run it until the problems above are fixed");
    if args.strict { Err(anyhow!(verdict)) } else { Ok(writeln!(out, "{verdict}")?) }
}

/// What only the drivers know, which takes a start.
fn try_nics(config: &Config, strict: bool) -> Option<Finding> {
    let finding = |severity, what| Some(Finding { severity, what, remedy: None });
    config.ports.iter().find(|port| port.device.has_nic())?;
    #[cfg(feature = "dpdk")]
    if strict {
        crate::output::logging::init(icefloe_config::Log {
            level: icefloe_config::Level::Warn,
            ..config.log
        });
        return match crate::machine::ports::try_nics(config) {
            Ok(names) if names.is_empty() => None,
            Ok(names) => finding(Severity::Note, format!("started on trial: {}", names.join(", "))),
            Err(error) => finding(Severity::Problem, error.to_string()),
        };
    }
    let how = if strict { "this build has no DPDK" } else { "`--strict` starts them on trial" };
    finding(Severity::Note, format!("the NICs' drivers have not been asked: {how}"))
}

/// The exports' files and addresses, the AS numbers and the token file, where this user could not start with them.
fn unusable_files(config: &Config) -> Vec<Finding> {
    let exports =
        config.exports.iter().filter_map(|its| export::check(its).err().map(|error| error.to_string()));
    let alerts = config.alerts.iter().filter_map(|its| Some(alerts::check(its).err()?.to_string()));
    let token = api::required_token(&config.api).err().map(|error| error.to_string());
    let sources =
        config.exports.iter().filter_map(|its| Some(export::check_source(its.source?).err()?.to_string()));
    let database = config.asn.database.as_ref().and_then(|path| export::AsNumbers::open(path).err());
    exports
        .chain(sources)
        .chain(database.map(|error| error.to_string()))
        .chain(alerts)
        .chain(token)
        .map(|what| Finding { severity: Severity::Problem, what, remedy: None })
        .collect()
}

/// Prints a meter's memory and error bounds.
fn describe(out: &mut impl Write, meter: &Meter, workers: usize) -> anyhow::Result<()> {
    let (shard, shards) = (Footprint::of(meter, workers), workers as u64);
    let each = shard.bytes() as f64 / shard.flows.max(1) as f64;
    writeln!(
        out,
        "meter \"{}\", in {shards} shard{}",
        printable(&meter.name),
        if shards == 1 { "" } else { "s" }
    )?;
    write!(out, "  memory: {} for ", BinaryBytes(shard.bytes() * shards))?;
    if meter.is_direct() {
        writeln!(out, "{} keys, {:.2} bits a key for each worker", grouped(shard.flows), 8.0 * each)?;
    } else {
        let (flows, wide) = (grouped(meter.capacity), BinaryBytes(shard.wide * shards));
        writeln!(
            out,
            "{flows} flows, {each:.1} bytes a flow; up to {wide} more for IPv6, VLAN or port keys"
        )?;
    }
    let epoch = Epoch::first(meter).map_err(usage)?;
    let counts: &[(Count, &str, [f64; 2])] = match meter.counters {
        Counters::Exact => return Ok(writeln!(out, "  error: none")?),
        Counters::IcePackets => &[(Count::Packets, "packets", [1e6, 1e9])],
        Counters::Ice => &[(Count::Packets, "packets", [1e6, 1e9]), (Count::Bytes, "bytes", [1e9, 1e12])],
    };
    for &(count, name, sizes) in counts {
        let ladder = epoch.ladder(count);
        let prefix = ladder.functions()[1].exact_limit().0;
        let [small, large] = sizes.map(|size| 100.0 * epsilon_for(ladder.width(), prefix, size));
        writeln!(
            out,
            "  error of {name}: none below {}; about {small:.1}% in a bucket with a count of {:e}, {large:.1}% with {:e}",
            grouped(prefix.max(1).into()),
            sizes[0],
            sizes[1]
        )?;
    }
    if meter.exact_flows_for(workers) > 0 {
        writeln!(
            out,
            "  each worker counts its heaviest {} flows exactly",
            grouped(meter.exact_flows_for(workers).into())
        )?;
    }
    Ok(())
}
