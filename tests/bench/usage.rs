//! What a server and its workers take, as Linux reports it.

use sidegate_testkit::process::memory_kb;

fn parent_of(pid: u32) -> Option<u32> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit(')').next()?.split_whitespace().nth(1)?.parse().ok()
}

/// A process and its children.
fn family(pid: u32) -> impl Iterator<Item = u32> {
    let entries = std::fs::read_dir("/proc").unwrap();
    let all = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(move |id| *id == pid || parent_of(*id) == Some(pid))
}

/// User and system time, which Linux counts in hundredths of a second.
pub fn cpu_micros(pid: u32) -> f64 {
    let ticks = |id| {
        let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
        let times = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
        times.map(|time| time.parse::<f64>().unwrap()).sum::<f64>()
    };
    family(pid).map(ticks).sum::<f64>() * 10_000.0
}

pub fn memory_mb(pid: u32) -> f64 {
    family(pid).map(|id| memory_kb(id, "VmRSS") as f64 / 1024.0).sum()
}
