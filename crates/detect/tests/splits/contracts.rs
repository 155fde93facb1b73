use crate::*;
use unrace_detect::{Contracts, Note};
use unrace_model::{CallPattern, Contract, FunctionId, Gap, Placeholder};

const CONTAINS: u32 = 0;
const REMOVE: u32 = 1;
const CLEAR: u32 = 2;
const QUEUE: u64 = 0x10_0000;
const BROKEN: [[u32; 3]; 1] = [[1, 2, 1]];

/// Each letter is a placeholder.
fn pattern(function: u32, names: &str) -> CallPattern {
    let arguments =
        std::array::from_fn(|index| names.as_bytes().get(index).copied().map(Placeholder));
    CallPattern { function: FunctionId(function), arguments, result: None }
}

fn checking(target: &[CallPattern], spoiler: &[CallPattern]) -> Run {
    let rule = Contract { text: String::new(), target: target.into(), spoiler: spoiler.into() };
    Run::of(Contracts::new(&[rule]))
}

fn against(spoiler: &[CallPattern]) -> Run {
    checking(&[pattern(CONTAINS, "qx"), pattern(REMOVE, "qx")], spoiler)
}

fn start() -> Run {
    against(&[pattern(REMOVE, "q")])
}

fn call_with(function: u32, [queue, item]: [u64; 2], body: &[Operation]) -> Steps {
    let (function, arguments) = (FunctionId(function), [queue, item, 0, 0, 0, 0]);
    let end = Operation::Return { function, result: Some(item + 1) };
    [&[Operation::Call { function, arguments }], body, &[end]].concat()
}

fn call(function: u32, item: u64) -> Steps {
    call_with(function, [QUEUE, item], &locked(&[]))
}

fn target(item: u64) -> Steps {
    [call(CONTAINS, item), call(REMOVE, item)].concat()
}

fn found(one: &[Operation], two: &[Operation]) -> Vec<Vec<u32>> {
    in_either_order(start, one, two)
}

#[test]
fn equal_names_are_equal_values() {
    assert_eq!(found(&target(3), &call(REMOVE, 5)), BROKEN);
    assert_eq!(found(&target(3), &call_with(REMOVE, [QUEUE + 8, 3], &[])), NOTHING);
    assert_eq!(found(&[call(CONTAINS, 3), call(REMOVE, 4)].concat(), &call(REMOVE, 5)), NOTHING);
    let with_another = [call(CONTAINS, 3), call(CONTAINS, 4), call(REMOVE, 3)].concat();
    assert_eq!(found(&with_another, &call(REMOVE, 5)), BROKEN);
}

#[test]
fn a_result_can_be_a_later_argument() {
    let find = CallPattern { result: Some(Placeholder(b'x')), ..pattern(CONTAINS, "q") };
    let start = || checking(&[find.clone(), pattern(REMOVE, "qx")], &[pattern(CLEAR, "q")]);
    let using = |index| [call(CONTAINS, 3), call(REMOVE, index)].concat();
    assert_eq!(in_either_order(start, &using(4), &call(CLEAR, 0)), BROKEN);
    assert_eq!(in_either_order(start, &using(3), &call(CLEAR, 0)), NOTHING);
}

#[test]
fn a_spoiler_may_be_a_sequence() {
    let start = || against(&[pattern(CLEAR, "qy"), pattern(REMOVE, "qy")]);
    let spoiler = |item| [call(CLEAR, 5), call(REMOVE, item)].concat();
    assert_eq!(in_either_order(start, &target(3), &spoiler(5)), [[1, 2, 2, 1]]);
    assert_eq!(in_either_order(start, &target(3), &spoiler(6)), NOTHING);
}

#[test]
fn only_a_lock_that_is_held_throughout_and_keeps_the_spoiler_out_helps() {
    let spoiler = in_outer(&call(REMOVE, 5));
    let shared = |steps: &[Operation]| holding(OUTER, LockMode::Shared, steps);
    let each_alone = [in_outer(&call(CONTAINS, 3)), in_outer(&call(REMOVE, 3))].concat();
    assert_eq!(found(&in_outer(&target(3)), &spoiler), NOTHING);
    assert_eq!(found(&shared(&target(3)), &spoiler), NOTHING);
    assert_eq!(found(&locked(&target(3)), &call(REMOVE, 5)), NOTHING);
    assert_eq!(found(&in_outer(&target(3)), &call(REMOVE, 5)), BROKEN);
    assert_eq!(found(&shared(&target(3)), &shared(&call(REMOVE, 5))), BROKEN);
    assert_eq!(found(&each_alone, &spoiler), BROKEN);
}

#[test]
fn a_flag_read_under_the_lock_of_a_call_orders_it() {
    let flagged = |flag, function, item| in_outer(&[vec![flag], call(function, item)].concat());
    let mut run = start();
    run.feed(2, &flagged(write(8), REMOVE, 5));
    run.feed(1, &flagged(read(8), CONTAINS, 3)).feed(1, &flagged(write(8), REMOVE, 3));
    assert_eq!(run.feed(2, &flagged(read(8), REMOVE, 5)).found(), NOTHING);
}

#[test]
fn the_first_call_may_take_the_lock_and_the_last_give_it_back() {
    let begin = call_with(CONTAINS, [QUEUE, 3], &[Operation::Lock(LOCK, LockMode::Exclusive)]);
    let commit = call_with(REMOVE, [QUEUE, 3], &[Operation::Unlock(LOCK, LockMode::Exclusive)]);
    assert_eq!(found(&[begin, commit].concat(), &call(REMOVE, 5)), NOTHING);
}

#[test]
fn the_latest_check_counts_and_one_inside_a_call_does_not() {
    let checks_again = [call(CONTAINS, 3), in_outer(&target(3))].concat();
    assert_eq!(found(&checks_again, &in_outer(&call(REMOVE, 5))), NOTHING);
    let checks_inside = call_with(REMOVE, [QUEUE, 3], &call(CONTAINS, 3));
    assert_eq!(found(&checks_inside, &call(REMOVE, 5)), NOTHING);
}

#[test]
fn a_new_object_at_an_old_address_is_another_value() {
    let mut run = start();
    assert_eq!(
        run.feed(1, &target(3)).feed(2, &[fresh(QUEUE)]).feed(2, &call(REMOVE, 5)).found(),
        NOTHING
    );
}

/// Each thread's operations are under the outer lock, but for perhaps one target at the very end.
#[test]
fn random_locked_operations_keep_the_contract_until_one_is_not_locked() {
    let mut seed = 7_u64;
    let mut below = |limit: u64| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) % limit
    };
    for _ in 0..200 {
        let mut run = start();
        for _ in 0..30 {
            let (thread, item) = (2 + below(4) as u32, below(3));
            let steps = if below(2) == 0 { target(item) } else { call(REMOVE, item) };
            run.feed(thread, &in_outer(&steps));
        }
        assert_eq!(run.found(), NOTHING);
        assert!(run.feed(1, &target(0)).found().iter().any(|threads| threads[0] == 1));
    }
}

#[test]
fn forgetting_is_a_gap_only_where_it_may_matter() {
    let mut run = against(&[pattern(REMOVE, "qx")]);
    let unlocked = |function, item| call_with(function, [QUEUE, item], &[]);
    let unlocked_target = |item| [unlocked(CONTAINS, item), unlocked(REMOVE, item)].concat();
    (0..70_000).for_each(|item| _ = run.feed(2, &unlocked(REMOVE, item * 2)));
    run.feed(1, &unlocked_target(1)).feed(1, &unlocked_target(1 << 40));
    run.feed(2, &[POST]).feed(3, &[WAIT]).feed(3, &unlocked_target(2));
    assert_eq!((run.found().len(), run.analysis.take_note()), (0, None));
    run.feed(1, &unlocked_target(4));
    assert_eq!(run.analysis.take_note(), Some(Note::Gap(Gap::TooManyContractValues)));
    assert_eq!(run.feed(1, &unlocked_target(80_000)).found(), BROKEN);
}

#[test]
fn a_sequence_is_given_up_after_very_many_later_ones() {
    for (later, wanted) in [(16_000, 1), (33_000, 0)] {
        let mut run = start();
        (0..=later).for_each(|item| _ = run.feed(1, &call_with(CONTAINS, [QUEUE, item], &[])));
        assert_eq!(run.feed(1, &call(REMOVE, 0)).feed(2, &call(REMOVE, 5)).found().len(), wanted);
    }
}
