use crate::*;
use unrace_detect::Atomicity;

const X: u64 = 0x1000;
const Y: u64 = 0x1004;
const Z: u64 = 0x2000;
const TORN: [[u32; 4]; 1] = [[1, 2, 2, 1]];
const STALE: [[u32; 3]; 1] = [[1, 2, 1]];

fn start() -> Run {
    Run::of(Atomicity::default())
}

fn sections(steps: &[&[Operation]]) -> Steps {
    steps.iter().flat_map(|section| locked(section)).collect()
}

fn found(one: &[Operation], two: &[Operation]) -> Vec<Vec<u32>> {
    in_either_order(start, one, two)
}

fn read_halves() -> Steps {
    sections(&[&[read(X)], &[read(Y)]])
}

fn write_both() -> Steps {
    locked(&[write(X), write(Y)])
}

fn write_back() -> Steps {
    sections(&[&[read(X)], &[write(X)]])
}

fn update(address: u64) -> [Operation; 2] {
    [read(address), write(address)]
}

#[test]
fn halves_must_conflict_with_the_whole() {
    let read_both = locked(&[read(X), read(Y)]);
    assert_eq!(found(&read_halves(), &write_both()), TORN);
    assert_eq!(found(&sections(&[&[write(X)], &[write(Y)]]), &read_both), TORN);
    assert_eq!(found(&read_halves(), &read_both), NOTHING);
    assert_eq!(found(&read_halves(), &locked(&[write(X), read(Y)])), NOTHING);
}

#[test]
fn views_that_nest_are_consistent() {
    assert_eq!(found(&sections(&[&[read(X), read(Y)], &[read(X)]]), &write_both()), NOTHING);
}

#[test]
fn an_outer_lock_helps_only_if_it_keeps_the_other_thread_out() {
    let shared = |steps: &[Operation]| holding(OUTER, LockMode::Shared, steps);
    for (split, wanted) in [(read_halves(), &TORN[0][..]), (write_back(), &STALE[0])] {
        assert_eq!(found(&in_outer(&split), &in_outer(&write_both())), NOTHING);
        assert_eq!(found(&locked(&split), &write_both()), NOTHING);
        assert_eq!(found(&in_outer(&split), &write_both()), [wanted]);
        assert_eq!(found(&shared(&split), &shared(&write_both())), [wanted]);
    }
}

#[test]
fn a_transfer_under_two_locks_is_one_step_but_a_call_of_a_logger_is_not() {
    let transfer = in_outer(&locked(&[update(X), update(Y)].concat()));
    assert_eq!(found(&[in_outer(&[read(X)]), locked(&[read(Y)])].concat(), &transfer), TORN);
    let log_inside = in_outer(&[update(X).into(), locked(&update(Z))].concat());
    assert_eq!(found(&[in_outer(&update(X)), locked(&update(Z))].concat(), &log_inside), NOTHING);
}

#[test]
fn operations_on_other_parts_of_a_container_are_no_halves() {
    let transfer = |from, to| locked(&[update(from), update(to)].concat());
    assert_eq!(found(&[transfer(X, Z), transfer(Y, Z)].concat(), &transfer(X, Y)), NOTHING);
    let audit = locked(&[read(X), read(Y), read(Z)]);
    assert_eq!(found(&[transfer(X, Z), transfer(Y, Z)].concat(), &audit), NOTHING);
}

#[test]
fn firm_order_keeps_sections_apart() {
    let signal = Operation::Release(Target::Condition(Address(0x400)));
    let announce = locked(&[write(X), write(Y), signal]);
    for split in [read_halves(), write_back()] {
        let mut before = start();
        before.feed(2, &write_both()).feed(2, &[POST]).feed(1, &[WAIT]).feed(1, &split);
        let mut after = start();
        after.feed(1, &split).feed(1, &[POST]).feed(2, &[WAIT]).feed(2, &write_both());
        assert_eq!([before.found(), after.found()], [NOTHING; 2]);
        assert_eq!(start().feed(2, &announce).feed(1, &split).found(), NOTHING);
    }
}

#[test]
fn a_check_that_is_made_again_after_a_wait_is_no_half() {
    let mut run = start();
    run.feed(1, &locked(&[read(X)])).feed(2, &write_both()).feed(2, &[POST]).feed(1, &[WAIT]);
    assert_eq!(run.feed(1, &read_halves()).found(), NOTHING);
}

#[test]
fn a_polled_flag_orders_what_came_before_it_was_set() {
    let [set, poll] = [write(Z), read(Z)].map(|step| locked(&[step]));
    assert_eq!(
        start().feed(2, &write_both()).feed(2, &set).feed(1, &poll).feed(1, &read_halves()).found(),
        NOTHING
    );
    assert_eq!(
        start().feed(2, &set).feed(2, &write_both()).feed(1, &poll).feed(1, &read_halves()).found(),
        TORN
    );
    assert_eq!(found(&[locked(&[read(X)]), write_back()].concat(), &locked(&[write(X)])), STALE);
}

#[test]
fn a_loop_over_getters_splits_a_step_but_one_over_updates_does_not() {
    let in_loop = |step: fn(u64) -> Steps| {
        start().feed(1, &locked(&step(X))).feed(1, &locked(&step(Y))).feed(2, &write_both()).found()
    };
    assert_eq!(in_loop(|address| vec![read(address)]), TORN);
    assert_eq!(in_loop(|address| update(address).into()), NOTHING);
}

#[test]
fn a_thread_that_is_started_and_joined_between_two_sections_splits_nothing() {
    for last in [read(Y), write(X)] {
        let mut run = start();
        run.feed(1, &locked(&[read(X)])).feed(1, &[Operation::Spawn(ThreadId(2))]);
        run.feed(2, &write_both()).feed(1, &[Operation::Join(ThreadId(2))]);
        assert_eq!(run.feed(1, &locked(&[last])).found(), NOTHING);
    }
}

#[test]
fn memory_that_is_handed_out_anew_has_no_past() {
    for split in [read_halves(), write_back()] {
        let renewed = [fresh(X), POST];
        assert_eq!(
            start().feed(2, &write_both()).feed(3, &renewed).feed(1, &split).found(),
            NOTHING
        );
        assert_eq!(
            start().feed(1, &split).feed(3, &renewed).feed(2, &write_both()).found(),
            NOTHING
        );
        assert_eq!(
            start().feed(2, &[fresh(X)]).feed(2, &write_both()).feed(1, &split).found(),
            NOTHING
        );
    }
}

#[test]
fn a_value_is_stale_unless_it_was_read_again_or_updated_at_once() {
    let deposit = locked(&update(X));
    assert_eq!(found(&write_back(), &deposit), STALE);
    assert_eq!(found(&write_back(), &locked(&[read(X), write(Y)])), NOTHING);
    assert_eq!(found(&sections(&[&[read(X)], &update(X)]), &deposit), NOTHING);
    assert_eq!(found(&sections(&[&update(X), &[write(X)]]), &deposit), NOTHING);
}

#[test]
fn a_slot_of_a_pool_is_not_stale() {
    let with_index = |step| locked(&[read(Z), write(Z), step]);
    assert_eq!(
        found(&[with_index(read(X)), with_index(write(X))].concat(), &with_index(write(X))),
        NOTHING
    );
}

fn many_sections(count: u64) -> Steps {
    (0..count).flat_map(|index| locked(&[write(0x10_0000 + index * 8)])).collect()
}

#[test]
fn halves_are_at_most_eight_different_sections_apart() {
    let apart = |count| [locked(&[read(X)]), many_sections(count), locked(&[read(Y)])].concat();
    assert_eq!(found(&apart(7), &write_both()), TORN);
    assert_eq!(found(&apart(8), &write_both()), NOTHING);
}

#[test]
fn a_section_of_more_than_256_words_is_no_half() {
    let half = |words: u64| [read(X), access(AccessKind::Read, Z, (words - 1) * 8)];
    assert_eq!(found(&sections(&[&half(256), &[read(Y)]]), &write_both()), TORN);
    assert_eq!(found(&sections(&[&half(257), &[read(Y)]]), &write_both()), NOTHING);
}

#[test]
fn old_sections_are_forgotten_but_not_for_repeats_of_others() {
    let after = |work: &[Operation], rounds| {
        let mut run = start();
        run.feed(2, &write_both());
        (0..rounds).for_each(|_| _ = run.feed(2, work));
        run.feed(1, &read_halves()).found()
    };
    assert_eq!(after(&locked(&update(Z)), 60_000), TORN);
    assert_eq!(after(&many_sections(2_000), 1), TORN);
    assert_eq!(after(&many_sections(10_000), 1), NOTHING);
}
