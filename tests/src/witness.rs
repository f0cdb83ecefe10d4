//! The one check that l2b has not harmed the IGP, judged by what FRR and the kernel show.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::{Frr, Namespace, Process, frr, wait};

/// Longer than the lab's daemons wait before they issue an LSP and then run SPF.
const SETTLED: Duration = Duration::from_millis(2500);
/// Three rounds of the lab's CSNPs, and longer than any retransmission timer.
const IDLE: Duration = Duration::from_millis(6500);
/// Tests add prefixes in these ranges, and invent an OSPF router with this ID. They are not compared.
const TESTS_OWN: [&str; 3] = ["10.1.", "10.2.", "9.9.9.9"];
/// Nor are the IS-IS routers that they invent, which have no name and at least this system ID.
const FIRST_INVENTED: u64 = 100;
/// After a purge, l2b takes a little over a minute to mend the TE databases.
const PATIENCE: Duration = Duration::from_secs(100);

/// How to question one routing daemon.
struct Daemon {
    name: &'static str,
    /// The `show` command for its adjacencies, and the columns that do not count time.
    adjacencies: (&'static str, &'static [usize]),
    te_database: Option<&'static str>,
    /// A `show` command, and the words on those of its lines that change if an adjacency flaps.
    flaps: Option<(&'static str, &'static str)>,
    /// The same for SPF runs and flooding.
    activity: (&'static str, &'static [&'static str]),
}

const DAEMONS: [Daemon; 3] = [
    Daemon {
        name: "isisd",
        adjacencies: ("isis neighbor", &[0, 1, 2, 3]),
        te_database: Some("isis mpls-te database"),
        flaps: Some(("isis neighbor detail", "Adjacency flaps")),
        activity: ("isis summary", &["run count", " LSP:", "LSP RXMT", "(pending)"]),
    },
    Daemon {
        name: "ospfd",
        adjacencies: ("ip ospf neighbor", &[0, 2, 5]),
        te_database: Some("ip ospf mpls-te database"),
        flaps: Some(("ip ospf neighbor detail", "state changes")),
        activity: ("ip ospf", &["SPF algorithm executed", "Checksum Sum"]),
    },
    Daemon {
        name: "ospf6d",
        adjacencies: ("ipv6 ospf6 neighbor", &[0, 3]),
        te_database: None,
        flaps: None,
        activity: ("ipv6 ospf6", &["Last SPF duration"]),
    },
];

/// Remembers a converged network without l2b, to compare it with later.
pub struct Witness {
    routers: Vec<Watched>,
    state: BTreeSet<String>,
    flaps: Vec<String>,
    monitors: Vec<Process>,
}

struct Watched {
    namespace: Namespace,
    daemons: Vec<(&'static Daemon, PathBuf)>,
}

impl Witness {
    /// Waits until every router has routes to the others' loopbacks, and all have settled.
    pub fn new<'a>(routers: impl IntoIterator<Item = &'a Frr>) -> Result<Self> {
        let watched = |frr: &Frr| {
            let daemons = DAEMONS.iter().filter_map(|kind| Some((kind, frr.socket(kind.name)?)));
            Watched { namespace: frr.namespace().clone(), daemons: daemons.collect() }
        };
        let routers: Vec<_> = routers.into_iter().map(watched).collect();
        let mut loopbacks = Vec::new();
        for router in &routers {
            let addresses = router.namespace.ip("address show dev lo scope global")?;
            let hosts = addresses.split_whitespace().filter_map(|word| word.strip_suffix("/32"));
            loopbacks.extend(hosts.map(|host| format!("route get {host}\n")));
        }
        for router in &routers {
            wait::until("routes to every router", || router.namespace.ip(&loopbacks.concat()))?;
        }
        let monitor = |router: &Watched| {
            Process::spawn(router.namespace.command("ip").args(["monitor", "route"]))
        };
        let mut witness =
            Self { routers, state: BTreeSet::new(), flaps: Vec::new(), monitors: Vec::new() };
        // ospfd issues its TE LSAs up to five seconds apart.
        let mut daemons = witness.routers.iter().flat_map(|router| &router.daemons);
        witness.wait_quiet(if daemons.all(|(it, _)| it.name == "isisd") {
            SETTLED
        } else {
            IDLE
        })?;
        (witness.state, witness.flaps) = (witness.state()?, witness.flaps()?);
        witness.monitors = witness.routers.iter().map(monitor).collect::<Result<_>>()?;
        Ok(witness)
    }

    /// [`Self::check_recovered`], and no adjacency or route has changed even for a moment.
    pub fn check(&self) -> Result<()> {
        self.check_recovered()?;
        let flaps = self.flaps()?;
        ensure!(flaps == self.flaps, "an adjacency flapped: {:?} became {flaps:?}", self.flaps);
        for (monitor, number) in self.monitors.iter().zip(1..) {
            let log = monitor.log();
            let changes: Vec<_> = log.lines().filter(|line| is_igp_route(line)).collect();
            ensure!(changes.is_empty(), "the routes of router {number} changed: {changes:?}");
        }
        Ok(())
    }

    /// Each router has the adjacencies, routes and TE database that it had without l2b, and is
    /// idle: it runs no SPF and floods nothing. For tests that themselves restart a daemon or a link.
    pub fn check_recovered(&self) -> Result<()> {
        wait::within(PATIENCE, "the IGP to be as it was, and idle", || {
            wait::until("the IGP to be as it was", || self.compare())?;
            self.wait_quiet(IDLE)?;
            self.compare()
        })
    }

    /// Fails, with the differences, unless adjacencies, routes and TE databases are as they were.
    pub fn compare(&self) -> Result<()> {
        let now = self.state()?;
        let lost: Vec<_> = self.state.difference(&now).collect();
        let new: Vec<_> = now.difference(&self.state).collect();
        ensure!(lost.is_empty() && new.is_empty(), "lost: {lost:#?}\nnew: {new:#?}");
        Ok(())
    }

    fn wait_quiet(&self, period: Duration) -> Result<()> {
        let (mut before, mut last, mut since) = (Vec::new(), Vec::new(), Instant::now());
        wait::within(PATIENCE, &format!("{period:?} without SPF or flooding"), || {
            let now = self.lines(
                |daemon| Some(daemon.activity),
                |line, words| words.iter().any(|word| line.contains(word)).then(|| line.to_owned()),
            )?;
            if now != last {
                (before, since) = (std::mem::replace(&mut last, now), Instant::now());
            }
            ensure!(since.elapsed() >= period, "{before:?} became {last:?}");
            Ok(())
        })
    }

    fn flaps(&self) -> Result<Vec<String>> {
        self.lines(
            |daemon| daemon.flaps,
            |line, words| line.split(',').find(|part| part.contains(words)).map(str::to_owned),
        )
    }

    fn state(&self) -> Result<BTreeSet<String>> {
        let adjacencies = self.lines(
            |daemon| Some(daemon.adjacencies),
            |line, columns| {
                let words: Vec<_> = line.split_whitespace().collect();
                let kept = columns.iter().map(|column| words.get(*column).copied());
                kept.collect::<Option<Vec<_>>>().map(|words| words.join(" "))
            },
        )?;
        let te = self.lines(
            |daemon| Some((daemon.te_database?, ())),
            |line, ()| {
                let is_entry =
                    ["Vertex", "Edge", "Subnet"].iter().any(|kind| line.trim().starts_with(kind));
                // The rest says which level was read last, and whether the entry has been exported.
                let entry = line.split("Status:").next()?.split("Origin:").next()?;
                // A subnet belongs to whichever of its routers was read first.
                let entry =
                    if line.contains("Subnet:") { entry.split("Adv.").next()? } else { entry };
                (is_entry && !is_tests_own(line)).then(|| entry.to_owned())
            },
        )?;
        let mut state: BTreeSet<_> = adjacencies.into_iter().chain(te).collect();
        for (router, number) in self.routers.iter().zip(1..) {
            let tables = router.namespace.ip("route show table all")?;
            for route in tables.replace("\n\t", " ").lines().filter(|line| is_igp_route(line)) {
                // zebra numbers its next hops afresh when a route returns.
                let words: Vec<_> = route.split_whitespace().collect();
                let kept =
                    words.windows(2).filter(|pair| !pair.contains(&"nhid")).map(|pair| pair[1]);
                state.insert(format!(
                    "router {number}: {} {}",
                    words[0],
                    Vec::from_iter(kept).join(" ")
                ));
            }
        }
        Ok(state)
    }

    /// Asks every daemon a question, and keeps what `pick` takes from each line of its answer.
    fn lines<T: Copy>(
        &self,
        question: impl Fn(&Daemon) -> Option<(&str, T)>,
        pick: impl Fn(&str, T) -> Option<String>,
    ) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for (router, number) in self.routers.iter().zip(1..) {
            for (daemon, socket) in &router.daemons {
                let Some((command, detail)) = question(daemon) else { continue };
                let answer = frr::show(socket, command)?;
                let picked = answer.lines().filter_map(|line| pick(line, detail));
                lines.extend(picked.map(|line| format!("router {number}: {}", line.trim())));
            }
        }
        Ok(lines)
    }
}

fn is_tests_own(line: &str) -> bool {
    let vertex = line.trim().strip_prefix("Vertex (").and_then(|rest| rest.split_once("): \t"));
    let is_own = |word: &str| TESTS_OWN.iter().any(|start| word.starts_with(start));
    let is_invented = |key: &str| key.parse().is_ok_and(|key: u64| key >= FIRST_INVENTED);
    vertex.is_some_and(|(key, rest)| is_invented(key) && rest.starts_with("Router Id: 0.0.0.0"))
        || line.split_whitespace().any(is_own)
}

fn is_igp_route(line: &str) -> bool {
    (line.contains("proto isis") || line.contains("proto ospf")) && !is_tests_own(line)
}
