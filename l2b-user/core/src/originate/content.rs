//! Works out each bundle's members, with their attributes and SIDs.

use std::collections::{BTreeMap, BTreeSet};

use super::allocation::{Allocations, Over, Segment};
use super::damping::Damping;
use crate::config::{self, CodePoints, Originate};
use crate::facts::Facts;
use crate::far_ends::FarEnd;
use crate::model::{
    AdjSid, Attribute, Bandwidth, Domain, Label, Level, Measured, Member, MemberKey, Node, NodeId,
    Parent, RouterId, Sid, SidFlags, SystemId, Tags,
};
use crate::neighbors::Adjacency;
use crate::plan::Plan;
use crate::ports::Port;
use crate::problem::{Code, Problem};
use crate::wire::isis::{bundle_packing, reachability};

/// What an offer is made from.
pub struct Draft<'a> {
    pub facts: Facts<'a>,
    pub settings: &'a Originate,
    pub system: SystemId,
    pub far_ends: &'a BTreeMap<u32, FarEnd>,
    pub damping: &'a Damping,
    pub plan: &'a Plan,
}

/// The members under one adjacency.
pub struct Bundle {
    pub level: Level,
    pub neighbor: NodeId,
    pub parent: Option<Parent>,
    pub indicates_lag: bool,
    pub members: Vec<Member>,
}

impl Bundle {
    /// TLV 23 for the LAG bit, and TLV 25 for the members, with values of at most `longest` octets.
    pub fn tlvs(&self, code_points: &CodePoints, longest: usize) -> Vec<Vec<u8>> {
        let indication = code_points.isis_lag_bit.filter(|_| self.indicates_lag).map(|bit| {
            let attributes = self.parent.map(Parent::attribute).into_iter();
            let attributes = attributes.chain([Attribute::LinkFlags(bit.into())]).collect();
            reachability::emit_neighbor_attributes(self.neighbor, &attributes)
        });
        let members = bundle_packing::emit(
            self.neighbor,
            self.parent,
            &self.members,
            code_points.isis_remote_id,
            longest,
        );
        indication.into_iter().chain(members).collect()
    }
}

/// A bundle's ports under one adjacency.
struct Circuit<'a> {
    adjacency: &'a Adjacency,
    neighbor: NodeId,
    parent: Option<Parent>,
    settings: &'a config::Bundle,
    /// Those that are up, by link identifier.
    ports: Vec<&'a Port>,
    /// A fixed label belongs to one circuit, whatever others come and go.
    takes_fixed_labels: bool,
}

/// The label of each segment that has one.
pub struct Labels {
    labels: BTreeMap<Segment, Label>,
    pub problems: Vec<Problem>,
}

impl Draft<'_> {
    fn circuits(&self) -> Vec<Circuit<'_>> {
        let ours = || {
            self.facts
                .neighbors
                .adjacencies()
                .iter()
                .filter(|adjacency| adjacency.system == self.system)
        };
        let mut bundles = Vec::<Circuit<'_>>::new();
        for adjacency in ours() {
            let interface = self.facts.inventory.interfaces.get(&adjacency.circuit.interface);
            let interface = interface.filter(|interface| {
                interface
                    .configured_tags
                    .is_none_or(|tags| tags.ids() == adjacency.circuit.tags.ids())
            });
            let settings =
                interface.and_then(|interface| self.facts.config.bundles.get(interface.bundle?));
            let (Some(settings), Some(neighbor)) = (settings, adjacency.node) else { continue };
            let parallel: Vec<_> = ours()
                .filter(|other| {
                    (other.level, other.node) == (adjacency.level, adjacency.node)
                        && other.circuit != adjacency.circuit
                })
                .collect();
            // Unnumbered links share an address, so a key has to be this adjacency's alone.
            let unique = adjacency
                .keys
                .iter()
                .find(|key| parallel.iter().all(|other| !other.keys.contains(key)));
            let mut ports: Vec<_> = self
                .facts
                .inventory
                .ports_of(&adjacency.circuit.interface)
                .filter(|port| {
                    port.is_usable()
                        && port.link_id.is_some_and(|id| self.damping.is_steady(id, self.facts.now))
                })
                .collect();
            ports.sort_by_key(|port| port.link_id);
            let is_chosen = interface.is_some_and(|interface| interface.configured_tags.is_some())
                || adjacency.circuit.tags == Tags::default();
            let takes_fixed_labels = is_chosen && !adjacency.lan;
            let parent = unique.copied().filter(|_| !parallel.is_empty());
            bundles.push(Circuit {
                adjacency,
                neighbor,
                parent,
                settings,
                ports,
                takes_fixed_labels,
            });
        }
        bundles
    }

    /// The segments that lead over one member.
    fn segments(&self, bundle: &Circuit<'_>, port: &Port) -> Vec<Segment> {
        let lan_neighbors: Vec<Option<SystemId>> = match bundle.adjacency.lan {
            true => bundle.adjacency.neighbors.iter().map(|(system, _)| Some(*system)).collect(),
            false => vec![None],
        };
        let set = self.settings.set_sid.then(|| Over::Set(port.interface.to_string()));
        let ipv6 = self.settings.ipv6_sids
            || bundle
                .settings
                .settings(&port.link.name)
                .is_some_and(|member| member.ipv6_label.is_some());
        let mut segments = Vec::new();
        for over in port.link_id.map(Over::Member).into_iter().chain(set) {
            let families =
                if matches!(over, Over::Member(_)) { ipv6 } else { self.settings.ipv6_sids };
            for (ipv6, lan_neighbor) in [false, true]
                .into_iter()
                .take(1 + usize::from(families))
                .flat_map(|ipv6| lan_neighbors.iter().map(move |id| (ipv6, *id)))
            {
                segments.push(Segment {
                    over: over.clone(),
                    vlans: bundle.adjacency.circuit.tags.ids(),
                    lan_neighbor,
                    ipv6,
                });
            }
        }
        segments
    }

    /// Gives labels to the segments. One that could not forward gets none.
    pub fn labels(&self, allocations: &mut Allocations) -> Labels {
        let (mut fixed, mut wanted, mut problems) = (BTreeMap::new(), Vec::new(), Vec::new());
        for bundle in self.circuits() {
            for port in &bundle.ports {
                let settings =
                    bundle.settings.settings(&port.link.name).filter(|_| bundle.takes_fixed_labels);
                for segment in self.segments(&bundle, port) {
                    let label = settings.filter(|_| matches!(segment.over, Over::Member(_)));
                    match label.and_then(|member| if segment.ipv6 { member.ipv6_label } else { member.label }) {
                        Some(label) if self.plan.is_free(label) => _ = fixed.insert(segment, label),
                        Some(label) => problems.push(Problem::new(
                            Code::LabelConflict,
                            format!("label {label} of {} is not advertised: the kernel's MPLS table gives it to something else", port.link.name),
                        )),
                        None => wanted.push(segment),
                    }
                }
            }
        }
        // Members first, so that a range that is too small is spent on them.
        wanted.sort_by(|a, b| {
            (matches!(a.over, Over::Set(_)), a.ipv6, a).cmp(&(
                matches!(b.over, Over::Set(_)),
                b.ipv6,
                b,
            ))
        });
        wanted.dedup();
        let members = self.facts.config.bundles.iter().flat_map(|bundle| &bundle.members);
        let reserved: BTreeSet<Label> = members.flat_map(|member| member.fixed_labels()).collect();
        let is_gone = |segment: &Segment| {
            let neighbors = || {
                self.facts.neighbors.adjacencies().iter().flat_map(|adjacency| &adjacency.neighbors)
            };
            segment
                .lan_neighbor
                .is_some_and(|wanted| neighbors().all(|(system, _)| *system != wanted))
                || match &segment.over {
                    Over::Member(id) => {
                        self.facts.inventory.ports.values().all(|port| port.link_id != Some(*id))
                    }
                    Over::Set(name) => {
                        !self.settings.set_sid
                            || !self.facts.inventory.interfaces.contains_key(name.as_str())
                    }
                }
        };
        let leases = allocations.lease(
            &wanted,
            self.settings.labels,
            |label| !reserved.contains(&label) && self.plan.is_free(label),
            is_gone,
        );
        let needed = fixed.len() + wanted.len();
        let leased: Vec<_> = wanted
            .into_iter()
            .filter_map(|segment| leases.get(&segment).map(|label| (segment, *label)))
            .collect();
        let found = fixed.len() + leased.len();
        if found < needed {
            let range = self.settings.labels;
            problems.push(Problem::new(
                Code::LabelsExhausted,
                format!(
                    "{} SIDs have no label: widen the range {range} in [originate]",
                    needed - found
                ),
            ));
        }
        if found > self.plan.capacity() {
            problems.push(Problem::new(
                Code::LimitReached,
                format!(
                    "only {} of {found} SIDs are advertised (maps.labels)",
                    self.plan.capacity()
                ),
            ));
        }
        Labels {
            labels: fixed.into_iter().chain(leased).take(self.plan.capacity()).collect(),
            problems,
        }
    }

    /// `persistent` says whether the labels are safely stored.
    pub fn bundles(&self, labels: &Labels, persistent: bool) -> Vec<Bundle> {
        let bundle = |circuit: &Circuit<'_>| Bundle {
            level: circuit.adjacency.level,
            neighbor: circuit.neighbor,
            parent: circuit.parent,
            indicates_lag: circuit.settings.lag_indication != Some(false),
            members: circuit
                .ports
                .iter()
                .filter_map(|port| self.member(circuit, port, labels, persistent))
                .collect(),
        };
        self.circuits().iter().map(bundle).collect()
    }

    fn member(
        &self,
        bundle: &Circuit<'_>,
        port: &Port,
        labels: &Labels,
        persistent: bool,
    ) -> Option<Member> {
        let mut member = Member::new(MemberKey {
            domain: Domain::isis(bundle.adjacency.level),
            router: RouterId::Isis(self.system),
            neighbor: Node::Isis(bundle.neighbor),
            parent: bundle.parent,
            link_id: port.link_id?,
        });
        let (own, all) = (bundle.settings.settings(&port.link.name), bundle.settings);
        let attributes = [
            port.speed_mbps.map(|mbps| {
                Attribute::MaxBandwidth(Bandwidth::from_bps(u64::from(mbps) * 1_000_000))
            }),
            own.and_then(|own| own.admin_group).or(all.admin_group).map(Attribute::AdminGroup),
            own.and_then(|own| own.te_metric).or(all.te_metric).map(Attribute::TeMetric),
            own.and_then(|own| own.delay_us)
                .or(all.delay_us)
                .map(|us| Attribute::Delay(Measured::from_wire(us))),
        ];
        let measured =
            self.facts.measured.get(&port.link.ifindex).into_iter().flat_map(|it| it.iter());
        member.attributes = attributes.into_iter().flatten().chain(measured.cloned()).collect();
        member.remote_id = self.far_ends.get(&port.link.ifindex).map(|end| end.id);
        for segment in self.segments(bundle, port) {
            let Some(label) = labels.labels.get(&segment) else { continue };
            let in_set = matches!(segment.over, Over::Set(_));
            let optional = [
                (segment.ipv6, SidFlags::IPV6),
                (in_set, SidFlags::SET),
                (persistent, SidFlags::PERSISTENT),
            ];
            member.add_sid(AdjSid {
                sid: Sid::Label(*label),
                weight: if in_set { weight(port, &bundle.ports) } else { 1 },
                flags: optional
                    .into_iter()
                    .filter(|(on, _)| *on)
                    .fold(SidFlags::VALUE | SidFlags::LOCAL, |flags, (_, flag)| flags | flag),
                lan_neighbor: segment.lan_neighbor.map(RouterId::Isis),
            });
        }
        Some(member)
    }
}

/// The smallest weights in the ratio of the speeds, or as near as an octet allows.
fn weight(port: &Port, ports: &[&Port]) -> u8 {
    let speeds = || ports.iter().filter_map(|port| port.speed_mbps).filter(|speed| *speed > 0);
    let gcd = |mut a: u32, mut b: u32| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    let unit = speeds().fold(0, gcd).max(speeds().max().unwrap_or(1).div_ceil(255));
    (port.speed_mbps.or(speeds().min()).unwrap_or(0) / unit).clamp(1, 255) as u8
}
