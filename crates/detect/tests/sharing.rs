//! What counts as shared, and what the statistics make of it.

use unrace_detect::sharing::SharedSites;
use unrace_detect::statistics::{Statistics, SubjectId};
use unrace_detect::{Analyser, Analysis, Note};
use unrace_model::LockMode::Exclusive;
use unrace_model::Operation::{Attempt, Block, Fresh, Join, Lock, Spawn, Start, Unlock};
use unrace_model::{
    AccessKind, Accesses, Address, Event, EventKind, Figures, Operation, StackId, Target, ThreadId,
    Uses,
};

/// A thread, a site and what happens there.
type Step = (u32, u32, Operation);

const MUTEX: Address = Address(0x9000);
const SPAWN: [Step; 3] = [(0, 0, Start), (0, 0, Spawn(ThreadId(1))), (1, 0, Start)];

fn read(address: u64, size: u64) -> Operation {
    Operation::Access { address: Address(address), size, kind: AccessKind::Read }
}

fn write(address: u64, size: u64) -> Operation {
    Operation::Access { address: Address(address), size, kind: AccessKind::Write }
}

fn notes(analyser: impl Analyser + 'static, steps: &[&[Step]]) -> Vec<Note> {
    let mut analysis = Analysis::new(vec![Box::new(analyser)]);
    let mut nothing = |finding| panic!("{finding:?}");
    for &(thread, site, operation) in steps.iter().copied().flatten() {
        let event = Event { thread: ThreadId(thread), stack: StackId(site), operation };
        analysis.feed(&event, &mut nothing);
    }
    analysis.finish(&mut nothing);
    std::iter::from_fn(|| analysis.take_note()).collect()
}

fn shared_sites(steps: &[&[Step]]) -> Vec<u32> {
    let site = |note| match note {
        Note::SharedSite(site) => site.0,
        other => panic!("{other:?}"),
    };
    let mut sites: Vec<_> = notes(SharedSites::default(), steps).into_iter().map(site).collect();
    sites.sort_unstable();
    sites
}

fn figures(steps: &[Step]) -> (Figures<StackId, SubjectId>, usize) {
    let mut notes = notes(Statistics::default(), &[&SPAWN, steps]).into_iter();
    let Some(Note::Figures(figures)) = notes.next() else { panic!("no figures") };
    (*figures, notes.count())
}

#[test]
fn sharing_takes_a_write_to_the_same_bytes() {
    let sites = |first, second| shared_sites(&[&SPAWN, &[(0, 1, first), (1, 2, second)]]);
    assert_eq!(sites(write(0x100, 4), read(0x103, 1)), [1, 2]);
    assert_eq!(sites(read(0x1fe, 4), write(0x201, 900)), [1, 2]);
    assert_eq!(sites(read(0x100, 4), read(0x100, 4)), []);
    assert_eq!(sites(write(0x100, 1), write(0x101, 1)), []);
    assert_eq!(sites(write(0x100, 4), write(0x102, 0)), []);
}

#[test]
fn start_join_and_reuse_keep_uses_apart() {
    let (before, inside) = ([(0, 1, write(0x100, 8))], [(1, 2, write(0x100, 8))]);
    let after = [(0, 0, Join(ThreadId(1))), (0, 3, read(0x100, 8))];
    assert_eq!(shared_sites(&[&before, &SPAWN, &inside, &after]), []);
    let reuse = [(1, 0, Fresh { address: Address(0xf0), size: 0x20 })];
    assert_eq!(shared_sites(&[&SPAWN, &before, &reuse, &inside]), []);
}

#[test]
fn a_lock_is_shared_and_so_is_what_it_guards() {
    let section = |thread, site| {
        [
            (thread, site, Attempt(Target::Lock(MUTEX, Exclusive))),
            (thread, site, Lock(MUTEX, Exclusive)),
            (thread, site + 1, write(0x100, 8)),
            (thread, site + 2, write(0x200 + 8 * u64::from(thread), 8)),
            (thread, site + 3, Unlock(MUTEX, Exclusive)),
        ]
    };
    let sites = shared_sites(&[&SPAWN, &section(0, 10), &section(1, 20), &section(1, 30)]);
    assert_eq!(sites, [10, 11, 20, 21, 30, 31]);
}

#[test]
fn what_is_shared_outlasts_much_private_memory() {
    let first = [(0, 1, write(0x100, 8)), (1, 2, write(0x100, 8))];
    let private: Vec<_> = (2..140_000).map(|chunk| (0, 3, write(chunk << 8, 8))).collect();
    // The early private memory has been dropped by now.
    let last = [(1, 4, read(0x100, 8)), (1, 5, read(0x200, 8))];
    assert_eq!(shared_sites(&[&SPAWN, &first, &private, &last]), [1, 2, 4]);
}

#[test]
fn statistics_count_events_sites_variables_and_waits() {
    let (figures, subjects) = figures(&[
        (0, 1, Lock(MUTEX, Exclusive)),
        (1, 1, Block(Target::Lock(MUTEX, Exclusive))),
        (0, 2, write(0x100, 8)),
        (0, 1, Unlock(MUTEX, Exclusive)),
        (1, 1, Lock(MUTEX, Exclusive)),
        (1, 2, read(0x100, 8)),
        (1, 2, write(0x100, 8)),
        (1, 3, Lock(Address(0x9100), Exclusive)),
    ]);
    use EventKind as Kind;
    let others = [(Kind::Lock, 3), (Kind::Unlock, 1), (Kind::Block, 1), (Kind::Spawn, 1)];
    assert_eq!(figures.events, [&[(Kind::Read, 1), (Kind::Write, 2)], &others[..]].concat());
    assert_eq!(figures.sites, [(StackId(2), Accesses { reads: 1, writes: 2 })]);
    let uses = |list: &[(_, Uses)]| list.iter().map(|(_, uses)| *uses).collect::<Vec<_>>();
    assert_eq!(uses(&figures.variables), [Uses { waits: 0, count: 2 }]);
    assert_eq!(uses(&figures.locks), [Uses { waits: 1, count: 2 }]);
    assert_eq!(subjects, 2);
}

#[test]
fn a_shared_array_makes_few_subjects_and_loses_no_access() {
    let element = |index: u64| [(0, 1, write(index * 8, 8)), (1, 2, read(index * 8, 8))];
    let (figures, subjects) = figures(&(0..1000).flat_map(element).collect::<Vec<_>>());
    assert_eq!(subjects, 16);
    assert_eq!(figures.variables.iter().map(|(_, uses)| uses.count).sum::<u64>(), 1000);
}
