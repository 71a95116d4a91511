//! Random requests: well-formed ones from each command's syntax, some of which are then spoilt.

use std::fmt;

use fastrand::Rng;
use headrace::command::syntax::{self, Argument, Shape};
use headrace::command::{Command, Flags, Group};

use crate::support::{Server, words};
use crate::{scope, values};

const STEPS: usize = 24;

pub type Request = Vec<Vec<u8>>;

/// How a request reaches the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Plain,
    Transaction,
    Script,
}

pub struct Step {
    pub command: &'static Command,
    pub args: Request,
    pub framing: Framing,
    pub is_spoilt: bool,
}

impl Step {
    pub fn requests(&self) -> Vec<Request> {
        match self.framing {
            Framing::Plain => vec![self.args.clone()],
            Framing::Transaction => vec![words("MULTI"), self.args.clone(), words("EXEC")],
            Framing::Script => {
                vec![
                    [words("EVAL 'return redis.pcall(unpack(ARGV))' 0"), self.args.clone()]
                        .concat(),
                ]
            }
        }
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.args.iter().any(|arg| arg.eq_ignore_ascii_case(keyword.as_bytes()))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.args.iter().try_for_each(|arg| write!(f, "\"{}\" ", arg.escape_ascii()))?;
        write!(f, "({:?})", self.framing)
    }
}

pub struct Generator {
    pub rng: Rng,
    /// What `DUMP` gives for values of each type.
    payloads: Vec<Vec<u8>>,
    /// The commands that have not had their turn in this deal.
    deck: Vec<&'static Command>,
}

/// What the arguments of one request have in common.
pub struct Draft {
    pub command: &'static Command,
    /// How often repeated arguments occur, so that `numkeys`, keys and weights agree.
    pub width: usize,
    pub args: Request,
}

impl Generator {
    /// `oracle` is a real server, whose data this replaces.
    pub fn new(seed: u64, oracle: &Server) -> Self {
        let mut client = oracle.client();
        client.try_pipeline(&values::fixture()).unwrap();
        let dumps = client.pipeline(values::keys().map(|key| format!("DUMP {key}")));
        let payloads = dumps.iter().filter_map(|dump| Some(dump.as_bytes()?.to_vec())).collect();
        client.ok("FLUSHALL");
        Self { rng: Rng::with_seed(seed), payloads, deck: Vec::new() }
    }

    /// Half of the steps are of one family, so that its commands meet each other's results.
    pub fn episode(&mut self) -> Vec<Step> {
        let theme = self.deal().group;
        let family: Vec<_> = scope::compared().filter(|it| it.group == theme).collect();
        (0..STEPS)
            .map(|_| {
                let command = if self.rng.bool() {
                    self.deal()
                } else {
                    family[self.rng.usize(..family.len())]
                };
                self.step(command)
            })
            .collect()
    }

    /// Has these commands come next.
    pub fn prefer(&mut self, commands: impl Iterator<Item = &'static Command>) {
        self.deck.extend(commands);
    }

    fn deal(&mut self) -> &'static Command {
        if self.deck.is_empty() {
            self.deck.extend(scope::compared());
            self.rng.shuffle(&mut self.deck);
        }
        self.deck.pop().expect("some command is to be compared")
    }

    fn step(&mut self, command: &'static Command) -> Step {
        let args = command.name.split('|').map(Vec::from).collect();
        let mut draft = Draft { command, width: self.rng.usize(1..4), args };
        let name_len = draft.args.len();
        for argument in syntax::parse(command.syntax).expect(command.name) {
            self.expand(&argument, &mut draft);
        }
        let mut args = draft.args.split_off(name_len);
        let is_spoilt = self.rng.u32(..4) == 0;
        if is_spoilt {
            self.spoil(&mut args);
        }
        draft.args.append(&mut args);
        let suits_frames = !matches!(command.group, Group::Transactions | Group::Scripting);
        let framing = match self.rng.u32(..16) {
            // In a transaction nothing blocks.
            _ if command.is(Flags::BLOCKING) => Framing::Transaction,
            0 if suits_frames => Framing::Transaction,
            1 if suits_frames && !command.is(Flags::NOSCRIPT) => Framing::Script,
            _ => Framing::Plain,
        };
        Step { command, args: draft.args, framing, is_spoilt }
    }

    fn expand(&mut self, argument: &Argument, draft: &mut Draft) {
        if argument.optional && self.rng.u32(..5) < 3 {
            return;
        }
        for _ in 0..if argument.repeats { draft.width } else { 1 } {
            match &argument.shape {
                Shape::Keyword(word) if self.rng.u32(..8) == 0 => {
                    draft.args.push(word.to_lowercase().into())
                }
                Shape::Keyword(word) => draft.args.push((*word).into()),
                Shape::Placeholder("serialized-value") => {
                    draft.args.extend(self.rng.choice(&self.payloads).cloned())
                }
                Shape::Placeholder(name) => {
                    draft.args.push(values::for_placeholder(name, draft, &mut self.rng).into())
                }
                Shape::Sequence(parts) => {
                    for part in parts.iter() {
                        self.expand(part, draft);
                    }
                }
                Shape::Choice(choices) => {
                    let chosen = &choices[self.rng.usize(..choices.len())];
                    self.expand(chosen, draft);
                }
            }
        }
    }

    fn spoil(&mut self, args: &mut Request) {
        let edge = values::edge(&mut self.rng);
        if args.is_empty() {
            return args.push(edge);
        }
        let at = self.rng.usize(..args.len());
        match self.rng.u32(..10) {
            0 => args.truncate(at),
            1 => _ = args.remove(at),
            2 => args.push(edge),
            3 => args.extend_from_within(at..args.len().min(at + 2)),
            _ => args[at] = edge,
        }
    }
}
