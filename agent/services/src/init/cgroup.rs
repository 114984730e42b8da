//! Whether the kernel really holds this container to its limits.
//!
//! An engine starts a container even where the kernel has no such controller, as on a stock Raspberry Pi.

use std::fs;

use bifrost_topology::services::Limits;

/// A warning for each limit that no cgroup enforces.
pub fn lapses(limits: &Limits) -> Vec<String> {
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = cgroups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or_default();
    // Version 2 shows the container's cgroup at the top, or else under its own path. Version 1 has a folder
    // for each controller. No limit reads as `max`, as -1, or as a huge number.
    let is_limited = |v2: &str, v1: &str, most: u64| {
        [v2.to_owned(), format!("{own}/{v2}"), v1.to_owned()].iter().any(|file| {
            let text = fs::read_to_string(format!("/sys/fs/cgroup/{file}")).unwrap_or_default();
            text.split_whitespace()
                .next()
                .and_then(|word| word.parse::<u64>().ok())
                .is_some_and(|it| it <= most)
        })
    };
    let counted = "so the agent adds it up four times a second instead";
    [
        (!is_limited("memory.max", "memory/memory.limit_in_bytes", limits.memory)).then(|| {
            format!(
                "no cgroup enforces its `memory`, {counted}; on a Pi, add cgroup_enable=memory to cmdline.txt"
            )
        }),
        (!is_limited("pids.max", "pids/pids.max", limits.pids.into()))
            .then(|| format!("no cgroup enforces its `pids`, {counted}")),
        (!is_limited("cpu.max", "cpu/cpu.cfs_quota_us", u64::MAX))
            .then(|| "no cgroup enforces its `cpus`, so it may use every processor".to_owned()),
    ]
    .into_iter()
    .flatten()
    .collect()
}
