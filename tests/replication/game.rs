//! A random game of promotions, moves, cuts and restarts in a tree of mixed makes.
//!
//! `HEADRACE_GAME_MOVES` makes it longer, and `HEADRACE_SEED` repeats its moves.

use fastrand::Rng;

use crate::support::{Direction, Proxy, env_number};
use crate::*;

struct Player {
    server: Server,
    /// Its link, whichever upstream that leads to.
    link: Proxy,
    parent: Option<usize>,
}

struct Game {
    players: Vec<Player>,
    rng: Rng,
    writer: Writer,
}

impl Game {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut makes =
            [ONE_SHARD, SHARDED, Make::Headrace { shards: 2 }, Make::Redis, Make::Valkey];
        rng.shuffle(&mut makes);
        let players = makes.map(|make| {
            let server =
                Server::of(make).set("repl-ping-replica-period", 1).set("shutdown-timeout", 1);
            let server = match make {
                Make::Headrace { .. } => server.set("replica-wipe-protection", "no"),
                _ => server,
            };
            Player { link: Proxy::to(server.port()), server: server.start(), parent: None }
        });
        let mut game = Self { players: players.into(), rng, writer: Writer::new(seed) };
        for index in 1..makes.len() {
            let parent = game.rng.usize(..index);
            game.follow(index, parent);
        }
        game
    }

    fn root(&self) -> usize {
        self.players.iter().position(|player| player.parent.is_none()).unwrap()
    }

    fn is_below(&self, index: usize, ancestor: usize) -> bool {
        std::iter::successors(Some(index), |it| self.players[*it].parent).any(|it| it == ancestor)
    }

    /// Whether `index` can read the snapshots of `parent`. Redis 7.0 cannot read Valkey's.
    fn can_follow(&self, index: usize, parent: usize) -> bool {
        let makes = [index, parent].map(|it| self.players[it].server.make());
        makes != [Make::Redis, Make::Valkey] && !self.is_below(parent, index)
    }

    /// Makes `index` follow `parent`, or failing that the next player that it can.
    fn follow(&mut self, index: usize, parent: usize) {
        let count = self.players.len();
        let mut choices = (parent..parent + count).map(|it| it % count);
        let parent = choices.find(|it| self.can_follow(index, *it)).unwrap();
        let link = Proxy::to(self.players[parent].server.port());
        let player = &mut self.players[index];
        insist(&player.server, &format!("REPLICAOF 127.0.0.1 {}", link.port()));
        player.server.set_on_restart("replicaof", format!("127.0.0.1 {}", link.port()));
        player.link = link;
        player.parent = Some(parent);
    }

    fn write(&mut self) {
        let count = self.rng.usize(1..60);
        let mut client = self.players[self.root()].server.client();
        self.writer.write(&mut client, count);
    }

    fn play(&mut self) {
        let root = self.root();
        let index = self.rng.usize(..self.players.len());
        let other = self.rng.usize(..self.players.len());
        let choice = self.rng.u8(..8);
        let is_valkey = self.players[index].server.make() == Make::Valkey;
        let leaves_redis_alone = is_valkey && self.players[root].server.make() == Make::Redis;
        let server = &mut self.players[index].server;
        println!("move {choice}: {server}, with player {other}");
        match choice {
            0 | 1 if index != root && !leaves_redis_alone => {
                insist(server, "REPLICAOF NO ONE");
                server.unset_on_restart("replicaof");
                if choice == 1 {
                    // The old primary diverges.
                    self.write();
                }
                self.players[index].parent = None;
                self.follow(root, index);
            }
            2 | 3 if index != root => self.follow(index, other),
            4 => _ = server.run("SAVE"),
            5 => {
                // While it loads, it refuses to save, and is killed instead.
                if server.client().try_run("SHUTDOWN SAVE").is_err() {
                    server.wait_for_exit();
                }
                server.restart();
            }
            6 => server.restart(),
            _ => self.players[index].link.cut_after(Direction::ToClient, self.rng.u64(..3000)),
        }
        self.write();
    }

    fn settle(&self) {
        let root = &self.players[self.root()].server;
        for player in self.players.iter().filter(|player| player.parent.is_some()) {
            assert_converges(root, &player.server);
        }
    }
}

/// A replica refuses to change roles while it loads.
fn insist(server: &Server, line: &str) {
    wait_until(&format!("{server} takes {line}"), || server.run(line) == "OK");
}

#[test]
fn all_converge_whatever_happens_to_the_tree() {
    let mut game = Game::new(seed());
    game.settle();
    for turn in 1..=env_number("HEADRACE_GAME_MOVES").unwrap_or(16) {
        game.play();
        if turn % 8 == 0 {
            game.settle();
        }
    }
    game.settle();
}
