//! The state machine and the plan of a destage, with no tier and no daemon.

use std::time::Duration;

use super::journal::{Base, Extent, FileRecord, Position};
use super::plan::{Failure, Plan, Step};
use super::state::{Action, Conflict, Event, FileState, Phase};
use crate::backend::linux::Linux;
use crate::backend::{Attr, Backend, Inode, Kind, Time, Trust};
use crate::base::{Errno, Error};
use crate::runtime::Instant;

const SECOND: i64 = 1_000_000_000;
const LOCAL: Trust = Trust::NATIVE;

fn attr(size: u64, ctime: i64) -> Attr {
    let time = Time::from_nanos(ctime.into());
    Attr {
        inode: Inode { volume: 0, number: 12, generation: 1 },
        kind: Kind::RegularFile,
        permissions: 0o644,
        links: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        size,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
        born: None,
        sequence: 0,
    }
}

fn write(file: &mut FileState, offset: u64, position: Position) {
    let journal_file = Linux.open_dir("/".as_ref()).unwrap().fd.into();
    let extent = Extent { bytes: offset..offset + 10, position, file: journal_file };
    assert!(file.apply(Event::Written { extent, mtime: 7, evicted_dirty_pages: false }).unwrap().is_empty());
}

/// A file of 5 bytes with one pending write, at the journal's position 100.
fn pending(made: Option<u16>) -> FileState {
    let record = FileRecord { made, ..FileRecord::new("/hdd".into(), "f".into(), (0, 0), Base::of(&attr(5, 1))) };
    let mut file = FileState::new(record, Instant::now());
    write(&mut file, 20, 100);
    file
}

/// The steps of a destage in which the step called `failing` ends with `failure`.
fn steps(file: &mut FileState, is_for_barrier: bool, failing: &str, failure: Failure) -> Vec<String> {
    let (mut plan, mut step) = Plan::start(file, is_for_barrier).unwrap();
    let (mut names, mut failure) = (Vec::new(), Some(failure));
    loop {
        let name = match &step {
            Step::UnlinkAgain => "unlink".into(),
            Step::Open => "open".into(),
            Step::Write { durably, .. } => if *durably { "write durably" } else { "write" }.into(),
            Step::SyncName { .. } => "sync name".into(),
            Step::SetAside { .. } => "set aside".into(),
            Step::Finish { done_before } => format!("finish {done_before}"),
            Step::End(Ok(())) => return names,
            Step::End(Err(error)) => return [names, vec![error.to_string()]].concat(),
        };
        step = plan.next(file, true, failure.take_if(|_| name == failing).map_or(Ok(()), Err));
        names.push(name);
    }
}

fn steps_without_failure(file: &mut FileState, is_for_barrier: bool) -> Vec<String> {
    steps(file, is_for_barrier, "", Failure::Conflict)
}

#[test]
fn a_barrier_syncs_the_tier_only_if_a_program_has_synced() {
    let mut file = pending(None);
    assert_eq!(steps_without_failure(&mut file, false), ["open", "write durably", "finish 110"]);
    assert_eq!(steps_without_failure(&mut file, true), ["open", "write", "finish 110"]);
    file.apply(Event::SyncRequested).unwrap();
    assert_eq!(steps_without_failure(&mut file, true), ["open", "write durably", "finish 110"]);
}

#[test]
fn a_journaled_name_is_synced_before_the_journal_lets_go_of_it() {
    let mut file = pending(Some(0o644));
    assert_eq!(steps_without_failure(&mut file, false), ["open", "write durably", "sync name", "finish 110"]);
    file.apply(Event::UnlinkIntended).unwrap();
    assert_eq!(steps_without_failure(&mut file, false), ["unlink", "sync name", "write", "finish 110"]);
    file.apply(Event::Forgotten).unwrap();
    assert_eq!(steps_without_failure(&mut file, false), ["unlink", "sync name", "finish 110"]);
}

#[test]
fn a_stranded_file_gives_up_its_room_as_soon_as_it_is_deleted_and_closed() {
    let (mut file, now) = (pending(None), Instant::now());
    file.apply(Event::DestageEnded { problem: Some("the tier is full".into()), now }).unwrap();
    file.apply(Event::Stranded { is_last: false }).unwrap();
    file.apply(Event::UnlinkIntended).unwrap();
    file.apply(Event::Unlinked { now }).unwrap();
    assert!(!file.is_due(now, false));
    file.apply(Event::Forgotten).unwrap();
    assert!(file.is_due(now, false));
}

#[test]
fn a_conflict_sets_the_writes_aside_and_any_other_failure_keeps_them() {
    let mut file = pending(None);
    let full = Failure::Error(Error::from(Errno::NOSPC));
    assert_eq!(steps(&mut file, false, "write durably", full), ["open", "write durably", "No space left on device"]);
    assert_eq!(file.phase(), Phase::Accepting);
    assert_eq!(steps(&mut file, false, "open", Failure::Conflict), ["open", "set aside", "finish 110"]);
    assert_eq!(file.phase(), Phase::Closed);
}

#[test]
fn a_write_during_a_destage_keeps_the_file_pending() {
    let mut file = pending(None);
    write(&mut file, 0, 200);
    let actions = file.apply(Event::Finishing { done_before: 110 }).unwrap();
    assert!(matches!(&actions[..], [Action::Append(record), Action::SyncJournal] if record.done_before == 110));
    assert!(file.apply(Event::Finished { done_before: 110, last: None }).unwrap().is_empty());
    assert_eq!((file.phase(), file.extents().bytes, file.oldest_needed()), (Phase::Accepting, 10, Some(200)));
    assert_eq!(
        file.apply(Event::Finished { done_before: 210, last: None }).unwrap()[..],
        [Action::Delist { last: None }]
    );
    assert!(Plan::start(&mut file, true).is_none() && !file.accepts_writes());
}

#[test]
fn only_a_change_of_the_bytes_is_a_conflict_and_a_destage_that_has_begun_is_finished() {
    let check = |has_begun: bool, found: Attr| {
        let mut file = pending(None);
        if has_begun {
            file.apply(Event::Touching { now_nanos: 50 * SECOND, durably: true }).unwrap();
        }
        file.apply(Event::DestageChecked { attr: &found, trust: LOCAL }).map(drop)
    };
    let linked_and_given_away = Attr { links: 2, uid: 7, ctime: attr(5, 9).ctime, ..attr(5, 1) };
    assert_eq!([check(false, linked_and_given_away), check(true, attr(30, 5000 * SECOND))], [Ok(()), Ok(())]);
    let (deleted, reborn) = (Attr { links: 0, ..attr(5, 1) }, Attr { born: Some(Time::default()), ..attr(5, 1) });
    for (has_begun, found) in
        [(false, attr(5, 2)), (false, attr(6, 1)), (true, attr(31, 2)), (true, deleted), (true, reborn)]
    {
        assert_eq!(check(has_begun, found), Err(Conflict));
    }
}

#[test]
fn a_file_that_stays_stuck_adds_only_a_few_records() {
    let (mut file, mut records) = (pending(None), 0);
    for _ in 0..100 {
        let failed = attr(5, 2);
        let touching = Event::Touching { now_nanos: 2, durably: true };
        for event in [
            touching,
            Event::TouchingJournaled,
            Event::BatchFailed { attr: &failed },
            Event::Stranded { is_last: false },
        ] {
            records += file.apply(event).unwrap().iter().filter(|action| matches!(action, Action::Append(_))).count();
        }
    }
    assert_eq!(records, 3);
    assert_eq!(file.apply(Event::DestageChecked { attr: &attr(5, 3), trust: LOCAL }), Err(Conflict));
}

#[test]
fn a_failing_file_warns_once_takes_no_writes_and_is_not_hurried() {
    let (mut file, now) = (pending(None), Instant::now());
    let mut fail = || file.apply(Event::DestageEnded { problem: Some("full".into()), now }).unwrap().into_vec();
    assert_eq!([fail(), fail()], [vec![Action::Warn("full".into())], vec![]]);
    assert!(!file.accepts_writes() && !file.is_due(now, true) && file.is_due(now + Duration::from_secs(5), false));
}
