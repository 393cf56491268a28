//! Each check, shown a real tree with one thing wrong.

use std::rc::Rc;

use treefall_core::Bytes;
use treefall_disk::Injector;
use treefall_engine::art::{Art, Stats};
use treefall_engine::harness::Hooks;
use treefall_engine::harness::art::{self as inspect, Kind};
use treefall_engine::store::ObjectId;

use super::*;
use crate::art::{Backing, Checkpoint, Frame, OpenListing};

struct Sample {
    survey: Survey,
    model: Contents,
    settings: Settings,
    stats: Stats,
    backing: Backing,
    art: Art,
}

/// A tree with dirty, clean and evicted frames, and a freed one.
fn sample() -> Sample {
    let settings = Settings {
        frame: 128,
        budget: 4000,
        ..Settings::default()
    };
    let backing = Backing::new(&settings, &Injector::default());
    let art = backing.open(&settings, Hooks::default()).unwrap();
    let key = |number| format!("{}/{number:02}", number % 5);
    let entry = |number| (key(number).as_str().into(), Bytes::repeated(b"v", 100));
    let mut model: Contents = (0..30).map(entry).collect();
    for (key, value) in &model {
        art.put(&**key, &**value).unwrap();
    }
    art.checkpoint().unwrap();
    art.delete(key(7)).unwrap();
    model.remove(key(7).as_bytes());
    let stats = art.stats().unwrap();
    let tree = inspect::tree(&art).unwrap();
    let checkpoint = Checkpoint::read(&backing.image().unwrap(), tree.root.object).unwrap();
    let survey = Survey::of(&art, tree, &checkpoint).unwrap();
    Sample {
        survey,
        model,
        settings,
        stats,
        backing,
        art,
    }
}

impl Sample {
    fn verdict(&self) -> Result<(), Violation> {
        all(
            &self.survey,
            &self.model,
            &self.settings,
            0,
            &mut Tally::default(),
        )?;
        reported_stats(&self.survey, &self.stats)?;
        all_reachable(&self.survey, self.backing.image()?.objects.into_keys())?;
        self.backing.audit(self.model.len())
    }

    /// The last frame that is so, which is never the root.
    fn frame(&mut self, residency: Residency) -> &mut Frame {
        let mut frames = self.survey.frames[1..].iter_mut();
        frames.rfind(|frame| frame.residency == residency).unwrap()
    }
}

fn unknown_id() -> ObjectId {
    ObjectId::new(9999, 0).unwrap()
}

#[test]
fn each_check_fails_on_its_own_kind_of_wrong() {
    use Residency::*;
    type Spoil = fn(&mut Sample);
    let cases: &[(Check, &str, Spoil)] = &[
        (Check::Order, "out of order", |it| {
            it.survey.entries.swap(3, 4)
        }),
        (Check::Model, "contents", |it| drop(it.survey.entries.pop())),
        (Check::Nodes, "miscounts", |it| {
            it.survey.frames[0].nodes[0].children += 1
        }),
        (Check::Nodes, "wrong kind", |it| {
            it.survey.frames[0].nodes[0].kind = Kind::Node48
        }),
        (Check::Nodes, "not compressed", |it| {
            let frame = it.survey.frames.last_mut().unwrap();
            frame.nodes.last_mut().unwrap().value_bytes = None;
        }),
        (Check::Frames, "empty", |it| it.frame(Evicted).nodes.clear()),
        (Check::Frames, "not spilled", |it| {
            let link = it.survey.frames[0].nodes.last_mut().unwrap();
            (link.kind, link.value_bytes) = (Kind::Leaf, Some(200));
        }),
        (Check::Stats, "a frame's keys", |it| {
            it.frame(Dirty).counts.live_bytes += 1
        }),
        (Check::Stats, "number of keys", |it| {
            it.survey.claims.keys += 1
        }),
        (Check::Stats, "frames in", |it| {
            it.stats.frames[2].level += 1
        }),
        (Check::Stats, "total in", |it| it.stats.total.node4 += 1),
        (Check::Stats, "memory in", |it| {
            it.survey.claims.memory_bytes += 1
        }),
        (Check::ObjectId, "differs", |it| {
            it.frame(Resident).strays = true
        }),
        (Check::ObjectId, "parent is not", |it| {
            it.survey.frames[0].residency = Resident
        }),
        (Check::NoDangling, "not in the last", |it| {
            it.frame(Evicted).object = Some(unknown_id())
        }),
        (Check::NoDangling, "twice", |it| {
            it.survey.claims.garbage.extend(it.survey.frames[1].object)
        }),
        (Check::NoDangling, "queued", |it| {
            it.survey.claims.queued.extend(it.survey.frames[1].object)
        }),
        (Check::NoOrphans, "forgotten", |it| {
            it.survey.claims.garbage.clear()
        }),
        (Check::NoOrphans, "stale outline", |it| {
            it.survey.claims.outlines.push((unknown_id(), 0))
        }),
        (Check::Residency, "too many outlines", |it| {
            let object = it.frame(Evicted).object.unwrap();
            it.survey.claims.outlines.push((object, 2001));
        }),
        (Check::NoOrphans, "in memory", |it| {
            it.survey.claims.frames_in_memory += 1
        }),
        (Check::NoOrphans, "orphan", |it| {
            let freed = it.survey.claims.garbage.pop().unwrap();
            Rc::make_mut(&mut it.survey.checkpointed).remove(&freed);
        }),
        (Check::Residency, "bytes of clean", |it| {
            it.survey.claims.clean_bytes += 1
        }),
        (Check::Residency, "over budget", |it| {
            it.settings.budget = 1000
        }),
        (Check::Residency, "parent evicted", |it| {
            let parent = it.frame(Resident).parent.unwrap();
            it.survey.frames[parent].residency = Evicted;
            it.survey.claims.frames_in_memory -= 1;
        }),
        (Check::Space, "log too long", |it| it.settings.log = 10),
        (Check::Invariants, "verification", |it| {
            drop(it.art.put("unknown", ""))
        }),
    ];
    assert_eq!(sample().verdict(), Ok(()));
    for (check, cause, spoil) in cases {
        let mut sample = sample();
        spoil(&mut sample);
        let found = sample.verdict().expect_err(cause);
        assert!(
            found.check == *check && found.cause.contains(cause),
            "{cause}: {found:?}"
        );
    }
}

#[test]
fn a_get_that_is_miscounted_fails() {
    let mut sample = sample();
    let key = sample.frame(Residency::Evicted).path.clone();
    let before = sample.art.counters();
    sample.art.get(&*key).unwrap();
    let after = sample.art.counters();
    let verdict = |after| counted_search(&sample.survey, &key, [before, after]);
    assert_eq!(verdict(after), Ok(()));
    let (mut extra_hit, mut lost_miss) = (after, after);
    extra_hit.cache_hits += 1;
    lost_miss.cache_misses -= 1;
    assert!(verdict(extra_hit).is_err() && verdict(lost_miss).is_err());
}

#[test]
fn a_checkpoint_with_a_frame_missing_or_damaged_dangles() {
    let Sample {
        survey,
        backing,
        art,
        ..
    } = sample();
    let mut image = backing.image().unwrap();
    let victim = survey.frames[3].object.unwrap();
    let cause = |image: &_| {
        Checkpoint::read(image, survey.frames[0].object)
            .err()
            .map(|found| found.cause)
    };
    image.objects.insert(victim, [0; 20].into());
    assert_eq!(cause(&image).as_deref(), Some("unreadable frame"));
    image.objects.remove(&victim);
    assert_eq!(cause(&image).as_deref(), Some("missing frame"));
    let without_any = Survey::of(&art, inspect::tree(&art).unwrap(), &Checkpoint::default());
    assert_eq!(without_any.unwrap_err().cause, "link to nothing");
}

#[test]
fn an_open_listing_may_not_skip_repeat_or_invent() {
    let pair = |key: &str| (Bytes::from(key), Bytes::from("1"));
    let verdict = |keys: &[&str]| {
        let before = ["a", "b", "c"].map(pair).into();
        let mut listing = OpenListing::new(&before);
        listing.witness(&before, &["a", "c", "d"].map(pair).into());
        let mut pairs = keys.iter().map(|key| Some(pair(key))).chain([None]);
        let judged = pairs.try_for_each(|pair| listing.yielded(pair));
        judged.map_or_else(|found| found.cause, |()| "ok".to_owned())
    };
    assert_eq!(verdict(&["a", "c"]), "ok");
    assert_eq!(verdict(&["a", "b", "c", "d"]), "ok");
    assert_eq!(verdict(&["a", "d"]), "listing missed a key");
    assert_eq!(verdict(&["a"]), "listing missed a key");
    assert_eq!(verdict(&["a", "a", "c"]), "listing went back");
    assert_eq!(verdict(&["a", "c", "e"]), "listing invented a pair");
}
