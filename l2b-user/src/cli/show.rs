//! `l2b show`.

use std::io::Write;
use std::path::Path;

use anyhow::Result;

use super::answers::{Fib, Lsdb, Members, Peers, Ports, Problems};
use super::tables::{self, Names};
use super::{Paths, client, health, topology};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    view: View,
}

#[derive(clap::Subcommand)]
enum View {
    /// The bundle members that the routers of the area advertise
    Members {
        /// Only this router's members: a hostname, a system ID or an OSPF router ID
        #[arg(long, value_name = "NAME")]
        router: Option<String>,
        /// Only members that lead to this router or LAN
        #[arg(long, value_name = "NAME")]
        neighbor: Option<String>,
        /// Only the members that this port, or this bundle's ports, are on this router
        #[arg(long, value_name = "NAME")]
        port: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// The labels that this router forwards, with their counters
    Fib {
        /// Only labels that leave on this port, or on this bundle's ports
        #[arg(long, value_name = "NAME")]
        port: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// The attached ports and their state
    Ports(Format),
    /// Each local member's state, BFD session, delay and loss
    Health(Format),
    /// The LSPs and LSAs in the database
    Lsdb(Format),
    /// The counters of the XDP program and of the agent
    Stats(Format),
    /// What is wrong now, and what went wrong lately
    Problems(Format),
    /// The BGP-LS sessions
    Peers(Format),
    /// Routers, bundles and members, as text or as a picture
    Topology(topology::Args),
}

#[derive(clap::Args)]
struct Format {
    /// Print JSON, as the API gives it
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, paths: &Paths) -> Result<()> {
    let socket = &paths.socket;
    match args.view {
        View::Members { router, neighbor, port, format } => {
            let filters = [("router", router), ("neighbor", neighbor), ("port", port)].into_iter();
            let query: Vec<_> = filters.filter_map(|(name, value)| Some((name, value?))).collect();
            let if_empty = if query.is_empty() {
                "No members. No router in `l2b show lsdb` advertises a bundle; \
                 [originate] makes this one do so."
            } else {
                "No members match."
            };
            format.print(socket, "/v1/members", &query, |out, Members { members }| {
                let members = members.iter().map(|member| &member.0);
                Ok(tables::members(members, &Names::of_agent(socket)?).print(out, if_empty)?)
            })
        }
        View::Fib { port, format } => {
            let query = Vec::from_iter(port.map(|port| ("port", port)));
            let if_empty = if query.is_empty() {
                "No labels. Only Adj-SIDs that this router advertises are programmed; \
                 `l2b show problems` names any that were refused."
            } else {
                "No labels match."
            };
            format.print(socket, "/v1/fib", &query, |out, Fib { fib }| {
                Ok(tables::fib(out, &fib, &Names::of_agent(socket)?, if_empty)?)
            })
        }
        View::Ports(format) => format.print(socket, "/v1/ports", &[], |out, Ports { ports }| {
            Ok(tables::ports(out, &ports)?)
        }),
        View::Health(format) => {
            format.print(socket, "/v1/health", &[], |out, rows| Ok(health::table(out, &rows)?))
        }
        View::Lsdb(format) => format.print(socket, "/v1/lsdb", &[], |out, Lsdb { lsps, lsas }| {
            let if_empty = "The database is empty. l2b learns LSPs and LSAs as they cross \
                            the ports in `l2b show ports`.";
            Ok(tables::lsdb(lsps.into_iter().chain(lsas).map(|entry| entry.0))
                .print(out, if_empty)?)
        }),
        View::Stats(format) => {
            format.print(socket, "/v1/stats", &[], |out, stats| Ok(tables::stats(out, &stats)?))
        }
        View::Problems(format) => {
            format.print(socket, "/v1/problems", &[], |out, Problems { problems }| {
                Ok(tables::problems(out, &problems)?)
            })
        }
        View::Peers(format) => format.print(socket, "/v1/peers", &[], |out, Peers { peers }| {
            Ok(tables::peers(out, &peers)?)
        }),
        View::Topology(args) => topology::run(args, paths),
    }
}

impl Format {
    fn print<T: serde::de::DeserializeOwned>(
        &self,
        socket: &Path,
        route: &str,
        query: &[(&str, String)],
        table: impl FnOnce(&mut super::Output, T) -> Result<()>,
    ) -> Result<()> {
        super::print(|out| {
            if self.json {
                Ok(out.write_all(&client::bytes(socket, route, query)?)?)
            } else {
                table(out, client::json(socket, route, query)?)
            }
        })
    }
}
