//! Works out each bundle's members, with their attributes and SIDs.

use std::collections::{BTreeMap, BTreeSet};

use super::allocation::{Allocations, Over, Segment};
use super::attachment::{Attachment, Standing};
use super::damping::Damping;
use crate::config::{self, CodePoints, Originate};
use crate::facts::Facts;
use crate::far_ends::FarEnd;
use crate::model::{
    AdjSid, Attribute, Bandwidth, Label, Measured, Member, MemberKey, Node, Parent, RouterId,
    RouterKey, Sid, SidFlags, Tags,
};
use crate::neighbors::CircuitId;
use crate::plan::Plan;
use crate::ports::Port;
use crate::problem::{Code, Problem};
use crate::wire::isis::{bundle_packing, reachability};

/// What an offer is made from.
pub struct Draft<'a> {
    pub facts: Facts<'a>,
    pub settings: &'a Originate,
    pub attachments: &'a [Attachment],
    pub far_ends: &'a BTreeMap<u32, FarEnd>,
    pub damping: &'a Damping,
    pub plan: &'a Plan,
}

/// The members under one adjacency.
#[derive(PartialEq)]
pub struct Bundle {
    pub key: RouterKey,
    /// Whether the IGP has the link. If not, the labels only forward.
    pub is_adjacent: bool,
    pub neighbor: Node,
    pub parent: Option<Parent>,
    pub indicates_lag: bool,
    pub members: Vec<Member>,
}

impl Bundle {
    /// TLV 23 for the LAG bit, and TLV 25 for the members, with values of at most `longest` octets.
    pub fn tlvs(&self, code_points: &CodePoints, longest: usize) -> Vec<Vec<u8>> {
        let Node::Isis(neighbor) = self.neighbor else { return Vec::new() };
        let indication = code_points.isis_lag_bit.filter(|_| self.indicates_lag).map(|bit| {
            let attributes = self.parent.map(Parent::attribute).into_iter();
            let attributes = attributes.chain([Attribute::LinkFlags(bit.into())]).collect();
            reachability::emit_neighbor_attributes(neighbor, &attributes)
        });
        let members = bundle_packing::emit(
            neighbor,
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
    link: &'a Attachment,
    settings: &'a config::Bundle,
    /// Those that are up, by link identifier.
    ports: Vec<&'a Port>,
    /// A fixed label belongs to one circuit, whatever others come and go.
    takes_fixed_labels: bool,
    /// It is static, and stands in only for the IPv6 labels, which an OSPF link lacks.
    is_ipv6_only: bool,
}

/// The label of each segment that has one.
pub struct Labels {
    labels: BTreeMap<Segment, Label>,
    pub problems: Vec<Problem>,
}

impl Labels {
    pub fn leases(&self) -> Vec<(Label, Segment)> {
        self.labels.iter().map(|(segment, label)| (*label, segment.clone())).collect()
    }
}

impl Draft<'_> {
    fn circuits(&self) -> Vec<Circuit<'_>> {
        let Facts { config, inventory, now, .. } = self.facts;
        let mut bundles = Vec::<Circuit<'_>>::new();
        for link in self.attachments {
            let CircuitId { interface: name, tags } = &link.circuit;
            let interface = inventory.interfaces.get(name).filter(|interface| {
                interface.configured_tags.is_none_or(|wanted| wanted.ids() == tags.ids())
            });
            let settings = interface.and_then(|interface| config.bundles.get(interface.bundle?));
            let Some(settings) = settings else { continue };
            // The static links come last, and stand in only for an IGP link that is not there.
            let has_them =
                |it: &Circuit<'_>| it.takes_fixed_labels && it.link.circuit.interface == *name;
            let mut rivals =
                bundles.iter().filter(|it| link.standing == Standing::Static && has_them(it));
            let is_ipv6_only = rivals.clone().next().is_some();
            if rivals.any(|it| it.link.router.system().is_some()) {
                continue;
            }
            let mut ports: Vec<_> = inventory
                .ports_of(name)
                .filter(|port| {
                    port.is_usable()
                        && port.link_id.is_some_and(|id| self.damping.is_steady(id, now))
                })
                .collect();
            ports.sort_by_key(|port| port.link_id);
            let is_chosen = interface.is_some_and(|interface| interface.configured_tags.is_some())
                || *tags == Tags::default();
            let takes_fixed_labels = is_chosen && link.lan_neighbors.is_none();
            bundles.push(Circuit { link, settings, ports, takes_fixed_labels, is_ipv6_only });
        }
        bundles
    }

    /// The segments that lead over one member.
    fn segments(&self, bundle: &Circuit<'_>, port: &Port) -> Vec<Segment> {
        let lan_neighbors: Vec<Option<RouterId>> = match &bundle.link.lan_neighbors {
            Some(routers) => routers.iter().copied().map(Some).collect(),
            None => vec![None],
        };
        // OSPF's Adj-SIDs have no address family.
        let has_families =
            bundle.link.router.system().is_some() || bundle.link.standing == Standing::Static;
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
                .take(1 + usize::from(families && has_families))
                .skip(bundle.is_ipv6_only.into())
                .flat_map(|ipv6| lan_neighbors.iter().map(move |id| (ipv6, *id)))
            {
                segments.push(Segment {
                    over: over.clone(),
                    vlans: bundle.link.circuit.tags.ids(),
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
                        None if bundle.link.standing == Standing::Static => {}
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
        let Facts { neighbors, now, .. } = self.facts;
        let isis = neighbors.adjacencies().iter().flat_map(|adjacency| &adjacency.neighbors);
        let ospf = neighbors.circuits().ospf_links(now).into_iter().flat_map(|link| link.heard);
        let present: BTreeSet<_> = isis.map(|(id, _)| RouterId::Isis(*id)).chain(ospf).collect();
        let is_gone = |segment: &Segment| {
            segment.lan_neighbor.is_some_and(|wanted| !present.contains(&wanted))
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
            key: RouterKey { domain: circuit.link.domain, router: circuit.link.router },
            is_adjacent: circuit.link.standing == Standing::Adjacent,
            neighbor: circuit.link.neighbor,
            parent: circuit.link.parent,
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
        let Attachment { domain, router, neighbor, parent, .. } = *bundle.link;
        let link_id = port.link_id?;
        let mut member = Member::new(MemberKey { domain, router, neighbor, parent, link_id });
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
                lan_neighbor: segment.lan_neighbor,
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
