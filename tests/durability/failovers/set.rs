//! Three Headrace nodes and three Sentinels, and what can be done to them.

use crate::*;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    Freeze,
    /// Only clients can still reach the primary.
    Partition,
    /// Clients and one replica can.
    Split,
}

impl Fault {
    pub const ALL: [Self; 4] = [Self::Kill, Self::Freeze, Self::Partition, Self::Split];
}

struct Node {
    server: Server,
    /// The address by which Sentinels and other nodes know it. Clients go round it.
    front: Proxy,
}

pub struct Set {
    nodes: Vec<Node>,
    sentinels: [Server; 3],
}

/// What a client needs to find the primary.
pub struct Directory {
    sentinels: [u16; 3],
    /// Each node's front, and its own port.
    ports: Vec<(u16, u16)>,
}

impl Directory {
    pub fn primary(&self, sentinel: usize) -> Option<u16> {
        let mut sentinel = Client::try_connect(self.sentinels[sentinel % 3]).ok()?;
        let front = sentinel.try_run("SENTINEL GET-MASTER-ADDR-BY-NAME set").ok()?[1].int();
        self.ports.iter().find(|ports| i64::from(ports.0) == front).map(|ports| ports.1)
    }
}

/// A Sentinel that reconfigures a node closes all of its clients, so there may be no answer.
fn ask(node: &Server, line: &str) -> Option<Value> {
    node.client().try_run(line).ok()
}

impl Set {
    pub fn start(sync_replicas: usize) -> Self {
        let mut nodes: Vec<Node> = Vec::new();
        for shards in 1..=3 {
            let builder = Server::headrace(shards);
            let front = Proxy::to(builder.port());
            let role = nodes.first().map(|it| format!("replicaof 127.0.0.1 {}", it.front.port()));
            let config = format!(
                "sync-replicas {sync_replicas}\nsync-replicas-timeout 1000\nappendonly yes\n\
                 replica-announce-port {}\n{}\n",
                front.port(),
                role.unwrap_or_default()
            );
            nodes.push(Node { server: builder.config_file(config).start(), front });
        }
        let config = format!(
            "sentinel monitor set 127.0.0.1 {} 2\nsentinel down-after-milliseconds set 800\n\
             sentinel failover-timeout set 2500\nsentinel parallel-syncs set 2\n",
            nodes[0].front.port()
        );
        wait_until("both replicas are there to be found", || counted(&nodes[0].server) == 2);
        let sentinels = [(); 3].map(|()| Server::sentinel(&config).start());
        for sentinel in &sentinels {
            sentinel.ok("SENTINEL DEBUG INFO-PERIOD 300 PUBLISH-PERIOD 200 TILT-TRIGGER 60000");
        }
        Self { nodes, sentinels }
    }

    pub fn directory(&self) -> Directory {
        Directory {
            sentinels: self.sentinels.each_ref().map(Server::port),
            ports: self.nodes.iter().map(|it| (it.front.port(), it.server.port())).collect(),
        }
    }

    /// The node that all Sentinels take for the primary.
    fn elected(&self) -> Option<usize> {
        let named = |it: &Server| it.run("SENTINEL GET-MASTER-ADDR-BY-NAME set")[1].int();
        let ports = self.sentinels.each_ref().map(named);
        self.nodes.iter().position(|node| ports == [i64::from(node.front.port()); 3])
    }

    /// Waits until two replicas follow a primary, and the Sentinels know it. Returns that primary.
    pub fn wait_until_whole(&self) -> usize {
        wait_for("the set is whole", || {
            let primary = self.elected()?;
            let is_content = |sentinel: &Server| {
                let set = sentinel.run("SENTINEL MASTER set");
                let replicas = sentinel.run("SENTINEL REPLICAS set");
                let is_good = |it: &&Value| {
                    it.field("flags") == "slave"
                        && it.field("master-link-status") == "ok"
                        && it.field("master-port").int() == self.nodes[primary].front.port().into()
                };
                set.field("flags") == "master"
                    && set.field("num-other-sentinels") == "2"
                    && replicas.items().iter().filter(is_good).count() == 2
            };
            let is_followed = ask(&self.nodes[primary].server, "WAIT 0 0")? == 2;
            (is_followed && self.sentinels.iter().all(is_content)).then_some(primary)
        })
    }

    /// Strikes the primary, and lets it back once the Sentinels have replaced it.
    pub fn fail_over(&mut self, fault: Fault) {
        let victim = self.wait_until_whole();
        match fault {
            Fault::Kill => self.nodes[victim].server.kill(),
            Fault::Freeze => self.nodes[victim].server.freeze(),
            Fault::Partition => self.nodes[victim].front.black_hole(),
            Fault::Split => {
                let primary = &self.nodes[victim];
                let loyal = &self.nodes[(victim + 1) % 3].server;
                let follow = format!("REPLICAOF 127.0.0.1 {}", primary.server.port());
                wait_for("it takes the order", || ask(loyal, &follow));
                wait_until("it has found the way round", || {
                    ask(loyal, "ROLE").is_some_and(|it| it[0] == "master" || it[3] == "connected")
                });
                primary.front.black_hole();
            }
        }
        wait_until(&format!("the Sentinels answer a {fault:?}"), || {
            self.elected().is_some_and(|primary| primary != victim)
        });
        let node = &mut self.nodes[victim];
        match fault {
            Fault::Kill => node.server.restart(),
            Fault::Freeze => node.server.thaw(),
            Fault::Partition | Fault::Split => node.front.heal(),
        }
    }

    /// The clients' list, once they have stopped and all nodes agree on it.
    pub fn final_list(&self) -> Vec<String> {
        wait_for("all nodes have the same list", || {
            self.wait_until_whole();
            let lists = self.nodes.iter().map(|node| ask(&node.server, "LRANGE list 0 -1"));
            let lists: Vec<_> = lists.collect::<Option<_>>()?;
            let agree = lists.iter().all(|list| *list == lists[0] && !list.is_error(""));
            agree.then(|| lists[0].texts())
        })
    }
}
