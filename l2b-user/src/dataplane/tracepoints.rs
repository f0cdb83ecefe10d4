//! Attaches the programs that count refused redirects. They are not pinned, and go with the agent.

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::RawTracePoint;
use l2b_common::maps::Watch;

use crate::kernel::btf::{self, Btf};
use crate::sys::bpf::Map;
use crate::sys::interface::namespace_cookie;

const PROGRAMS: [(&str, &str); 2] =
    [("l2b_unqueued", "xdp_redirect_err"), ("l2b_unsent", "xdp_devmap_xmit")];

/// What [`describe_kernel`] asks for.
pub const NAMES: [&str; 5] = ["net_device", "ifindex", "nd_net", "net", "net_cookie"];

pub fn attach(ebpf: &mut Ebpf, kernel: Result<Watch>) -> Result<()> {
    let Some(aya::maps::Map::Array(watch)) = ebpf.map("watch") else {
        anyhow::bail!("the BPF object lacks the map `watch`");
    };
    Map::<u32, Watch>::new(watch)?.set(&0, &kernel?)?;
    for (name, tracepoint) in PROGRAMS {
        let program: &mut RawTracePoint =
            ebpf.program_mut(name).context("the BPF object lacks a program")?.try_into()?;
        (program.load().and_then(|()| program.attach(tracepoint)))
            .with_context(|| format!("cannot attach to the tracepoint {tracepoint}"))?;
    }
    Ok(())
}

pub fn describe_kernel(types: &Btf) -> Result<Watch> {
    let offset = |structure, member| {
        let missing = || format!("{} has no {structure}.{member}", btf::PATH);
        types.offset(structure, member).with_context(missing)
    };
    Ok(Watch {
        cookie: namespace_cookie().context("cannot identify the network namespace")?,
        ifindex_at: offset("net_device", "ifindex")?,
        net_at: offset("net_device", "nd_net")?,
        cookie_at: offset("net", "net_cookie")?,
    })
}
