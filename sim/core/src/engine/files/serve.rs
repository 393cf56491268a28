//! The driver that an engine in Rust does not have to write. It runs in a copy of this process.

use std::cell::RefCell;
use std::collections::hash_map::{Entry, HashMap};
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use treefall_record::child::{Connection, Forker, framed, read_message};
use treefall_record::recorder::{Launch, explained, traceable_copies};

use crate::engine::map::request::{AnyEngine, Reply, Request};
use crate::engine::map::{EngineError, Opened, Settings};
use crate::guarded;

type Open = fn(&Path, &Settings) -> Opened;

thread_local! {
    static FORKERS: RefCell<HashMap<Open, Forker>> = RefCell::default();
}

/// A copy of this process that answers for the engine that `open` opens.
pub(super) fn launch(open: Open) -> io::Result<(Connection, Launch)> {
    FORKERS.with_borrow_mut(|forkers| {
        let forker = match forkers.entry(open) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                place.insert(traceable_copies(move |socket| _ = serve(open, &socket))?)
            }
        };
        let (copy, connection) = forker.fork().map_err(explained)?;
        Ok((connection, Launch::Copy(copy)))
    })
}

/// Answers until the other end of `socket` is closed.
fn serve(open: Open, mut socket: &UnixStream) -> io::Result<()> {
    let (mut requests, mut engine) = (BufReader::new(socket), None);
    loop {
        let request =
            postcard::from_bytes(&read_message(&mut requests)?).map_err(io::Error::other)?;
        let answer =
            || answer(open, &mut engine, request).unwrap_or_else(|it| Reply::Error(it.to_string()));
        let reply = guarded(answer).unwrap_or_else(Reply::Broken);
        socket.write_all(&framed(
            &postcard::to_allocvec(&reply).map_err(io::Error::other)?,
        ))?;
    }
}

fn answer(
    open: Open,
    opened: &mut Option<Box<dyn AnyEngine>>,
    request: Request,
) -> Result<Reply, EngineError> {
    match (request, opened.as_deref_mut()) {
        (Request::Hello { .. }, _) => {}
        (Request::Open { path, with }, _) => *opened = Some(open(path.as_ref(), &with)?),
        (Request::Close {}, _) => opened.take().map_or(Ok(()), AnyEngine::close)?,
        (_, None) => return Err("the engine is not open".into()),
        (request, Some(engine)) => return engine.call(request),
    }
    Ok(Reply::Done)
}
