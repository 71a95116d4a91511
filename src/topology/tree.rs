//! Finding the members: up from the first to the primary, then down through the lists of replicas.

use super::probe::{Address, Fields};

const MOST_MEMBERS: usize = 1000;

/// How many members are asked at once.
const PARALLEL: usize = 32;

type Answer = Result<Fields, String>;

#[derive(Debug)]
pub(crate) struct Member {
    pub address: Address,
    pub info: Answer,
    /// An index into [`Tree::members`].
    pub upstream: Option<usize>,
    /// Its line in its upstream's `INFO`, which it lacks while its link is down.
    pub listing: Option<Fields>,
}

impl Member {
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        self.info.as_ref().ok()?.text(name)
    }

    fn upstream_address(&self) -> Option<Address> {
        let info = self.info.as_ref().ok()?;
        Some(self.address.peer(info.text("master_host")?, info.number("master_port")?))
    }

    fn listed_replicas(&self) -> Vec<(Address, Fields)> {
        let lines = (0..).map_while(|index| self.field(&format!("slave{index}")));
        let replica = |line| {
            let line = Fields::parse(line, ',', '=');
            Some((self.address.peer(line.text("ip")?, line.number("port")?), line))
        };
        lines.filter_map(replica).take(MOST_MEMBERS).collect()
    }
}

#[derive(Debug)]
pub(super) struct Tree {
    /// The root first, and each member after its upstream.
    pub members: Vec<Member>,
}

impl Tree {
    /// Fails only if `start` itself does not answer.
    pub(crate) fn discover(
        start: &Address,
        ask: &(impl Fn(&Address) -> Answer + Sync),
    ) -> Result<Self, String> {
        let mut tree = Self::alone(start, Ok(ask(start)?));
        tree.climb(ask);
        let mut index = 0;
        while index < tree.members.len() && tree.members.len() < MOST_MEMBERS {
            tree.add_replicas_of(index, ask);
            index += 1;
        }
        Ok(tree)
    }

    /// The tree as it is now. If `start` has gone, as in a failover, another member leads to it.
    pub(crate) fn refreshed(
        mut self,
        start: &Address,
        ask: &(impl Fn(&Address) -> Answer + Sync),
    ) -> Self {
        let first = Self::discover(start, ask);
        let mut others = self.members.iter().map(|it| &it.address).filter(|it| *it != start);
        let found =
            first.or_else(|cause| others.find_map(|it| Self::discover(it, ask).ok()).ok_or(cause));
        found.unwrap_or_else(|cause| {
            for member in &mut self.members {
                member.info = Err(cause.clone());
                member.listing = None;
            }
            self
        })
    }

    pub(crate) fn replicas_of(&self, index: usize) -> Vec<usize> {
        let mut replicas: Vec<_> = (0..self.members.len())
            .filter(|&it| self.members[it].upstream == Some(index))
            .collect();
        replicas.sort_by_key(|&it| (&self.members[it].address.host, self.members[it].address.port));
        replicas
    }

    fn alone(address: &Address, info: Answer) -> Self {
        Self {
            members: vec![Member { address: address.clone(), info, upstream: None, listing: None }],
        }
    }

    fn climb(&mut self, ask: &impl Fn(&Address) -> Answer) {
        while let Some(address) = self.members.last().and_then(Member::upstream_address) {
            let info = ask(&address);
            // Replicas can follow each other in a circle.
            if self.find(&address, &info).is_some() || self.members.len() == MOST_MEMBERS {
                break;
            }
            self.members.push(Member { address, info, upstream: None, listing: None });
        }
        self.members.reverse();
        for (index, member) in self.members.iter_mut().enumerate() {
            member.upstream = index.checked_sub(1);
        }
    }

    fn add_replicas_of(&mut self, index: usize, ask: &(impl Fn(&Address) -> Answer + Sync)) {
        // A tool such as `redis-cli --replica` follows the stream without being a server.
        let ask = |address: &Address| match address.port {
            0 => Err("it announces no port".into()),
            _ => ask(address),
        };
        for group in self.members[index].listed_replicas().chunks(PARALLEL) {
            let answers: Vec<Answer> = std::thread::scope(|scope| {
                let asking: Vec<_> = group.iter().map(|(to, _)| scope.spawn(|| ask(to))).collect();
                asking.into_iter().map(|it| it.join().expect("asking does not panic")).collect()
            });
            for ((address, line), info) in group.iter().cloned().zip(answers) {
                match self.find(&address, &info).map(|known| &mut self.members[known]) {
                    Some(known) if known.upstream == Some(index) => known.listing = Some(line),
                    Some(_) => {}
                    None => self.members.push(Member {
                        address,
                        info,
                        upstream: Some(index),
                        listing: Some(line),
                    }),
                }
            }
        }
    }

    /// One server can have several addresses, but only one run ID.
    fn find(&self, address: &Address, info: &Answer) -> Option<usize> {
        let run_id = info.as_ref().ok().and_then(|info| info.text("run_id"));
        self.members.iter().position(|member| {
            member.address == *address && address.port != 0
                || run_id.is_some() && member.field("run_id") == run_id
        })
    }
}
