//! Keeps one request under way for each client of a race, and writes down when each began and ended.

use std::collections::BTreeMap;

use super::host::{Host, NoReply, junk};
use crate::engine::map::request::{Data, Id, Reply, Request};
use crate::linearize::{self, Answer, Ending, Entry, History};

fn on_the_wire(call: &linearize::Request, id: Id, client: usize) -> Request {
    match call {
        linearize::Request::Get { key } => Request::ClientGet {
            id,
            client,
            key: key.into(),
        },
        linearize::Request::Write { entries } => {
            let entry = |Entry { key, value }: &Entry| (key.into(), value.as_ref().map(Data::from));
            Request::Write {
                id,
                client,
                entries: entries.iter().map(entry).collect(),
            }
        }
        _ => unreachable!("a Plan with any other call is refused"),
    }
}

impl Host {
    /// Returns the first error. The other clients go on after that, and its own does not.
    pub(super) fn race(
        &mut self,
        clients: &[Vec<linearize::Request>],
        history: &mut History,
    ) -> Result<Reply, NoReply> {
        self.live.hold_syncs(true);
        let result = self.keep_clients_busy(clients, history);
        self.live.hold_syncs(false);
        result
    }

    fn keep_clients_busy(
        &mut self,
        clients: &[Vec<linearize::Request>],
        history: &mut History,
    ) -> Result<Reply, NoReply> {
        let mut calls = Vec::from_iter(clients.iter().map(|it| it.iter()));
        let (mut idle, mut under_way, mut result) = (
            Vec::from_iter(0..clients.len()),
            BTreeMap::new(),
            Reply::Done,
        );
        loop {
            for client in idle.drain(..) {
                let Some(call) = calls[client].next() else {
                    continue;
                };
                self.injector
                    .note(|| format!("client {} calls {call}", client + 1));
                let id = Id(history.begin(client, call.clone()) as u32);
                let request = on_the_wire(call, id, client);
                self.send(&request)?;
                under_way.insert(id, request);
            }
            let Some(oldest) = under_way.values().next() else {
                return Ok(result);
            };
            let decoded = self.receive(oldest).and_then(|message| {
                let decoded = self
                    .encoding()
                    .decode_any(&message, |id| under_way.get(&id));
                decoded.map_err(|why| self.broken(junk(oldest, &message, &why)))
            });
            let index = decoded.as_ref().map_or(0, |(id, _)| id.0 as usize);
            let ending = match self.examined(decoded.map(|(_, reply)| reply))? {
                Reply::Error(text) => {
                    if matches!(result, Reply::Done) {
                        result = Reply::Error(text.clone());
                    }
                    Ending::Failed(text)
                }
                Reply::Value(value) => Ending::Answered(Answer::Value(value.map(|it| it.0.into()))),
                _ => Ending::Answered(Answer::Done),
            };
            let client = history.events[index].client;
            self.injector
                .note(|| format!("client {} gets {ending}", client + 1));
            idle.extend(matches!(ending, Ending::Answered(_)).then_some(client));
            under_way.remove(&Id(index as u32));
            history.end(index, ending);
        }
    }
}
