use super::*;

fn rewritten(body: &str, attributes: &str) -> String {
    let module = format!(
        "define void @f(ptr %0) #0 {{\n{body}\n}}\ndeclare void @__tsan_read4(ptr)\n\
         attributes #0 = {{ nounwind {attributes} }}\n"
    );
    rewrite(
        &module,
        Options { inline: true, checks_every_access: false, add_fields_of_locals: true },
    )
}

/// The runtime calls that remain, without their prefix and attributes.
fn calls(body: &str) -> Vec<String> {
    let text = rewritten(body, "sanitize_thread");
    let calls = text.lines().filter_map(|line| line.strip_prefix("  call void @__tsan_"));
    calls.filter_map(|call| Some(call.split_once(" nomerge")?.0.into())).collect()
}

const READ: &str = "  call void @__tsan_read4(ptr %0), !dbg !7\n";
const WRITE: &str = "  call void @__tsan_unaligned_write4(ptr %0)\n";

#[test]
fn the_slow_call_keeps_its_source_line() {
    let text = rewritten(READ, "sanitize_thread");
    assert!(text.contains("slow:\n  call void @__tsan_read4(ptr %0) nomerge nounwind, !dbg !7\n"));
    assert_eq!(text.matches("declare void @__tsan_read4").count(), 1);
}

#[test]
fn phis_name_the_last_piece_of_a_split_block() {
    let body = format!(
        "{READ}  br label %2\n2:\n  %3 = phi i32 [ 0, %1 ], [ %3, %2 ], [ 1, %4 ]\n{WRITE}  br label %2\n\
         4:\n  br label %2"
    );
    let phi = "phi i32 [ 0, %unrace.2.done ], [ %3, %unrace.4.done ], [ 1, %4 ]";
    assert!(rewritten(&body, "sanitize_thread").contains(phi));
}

#[test]
fn a_write_covers_a_read_but_not_the_other_way() {
    assert_eq!(calls(&[WRITE, READ, WRITE].concat()), ["write4(ptr %0)"]);
    assert_eq!(calls(&[READ, READ, WRITE].concat()), ["read4(ptr %0)", "write4(ptr %0)"]);
}

#[test]
fn an_update_counts_as_a_write_and_keeps_its_name() {
    let update = "  call void @__tsan_unaligned_read_write4(ptr %0)\n";
    assert_eq!(calls(&[update, READ, WRITE].concat()), ["read_write4(ptr %0)"]);
    assert_eq!(calls(&[READ, update].concat()), ["read4(ptr %0)", "read_write4(ptr %0)"]);
}

#[test]
fn a_check_repeats_only_if_it_does_on_every_path() {
    let in_loop = |rest: &str| calls(&format!("{READ}2:   ; preds = %1, %2\n{READ}{rest}")).len();
    assert_eq!([in_loop(""), in_loop("  call void @unlock()")], [1, 2]);
    let after_branches = |second: &str| {
        calls(&format!("  br\n2:   ; preds = %1\n{READ}3:   ; preds = %1\n{second}4:   ; preds = %2, %3\n{READ}")).len()
    };
    assert_eq!([after_branches(READ), after_branches("")], [2, 2]);
}

#[test]
fn whatever_may_synchronise_ends_a_repeat() {
    let checks = |between: &str| calls(&format!("{READ}{between}\n{READ}")).len();
    assert_eq!(checks("  %2 = call float @llvm.fabs.f32(float 1.0)"), 1);
    assert_eq!(checks("2:   ; preds = %1"), 1);
    for between in [
        "  tail call void @unlock(ptr %0)",
        "  invoke void %0()",
        "  call void asm sideeffect \"\", \"~{memory}\"()",
        "  fence release",
        "  store atomic i32 0, ptr %0 release, align 4",
        "2:   ; preds = %1\n  call void @unlock()\n3:   ; preds = %2, %1",
    ] {
        assert_eq!(checks(between), 2, "{between}");
    }
}

#[test]
fn odd_sizes_are_added_with_a_frame_but_only_where_watched() {
    let body =
        "  %2 = load <8 x float>, ptr %0, align 4\n  store i24 1, ptr %0, align 4\n  ret void";
    assert_eq!(calls(body), ["read_range(ptr %0, i64 32)", "write_range(ptr %0, i64 3)"]);
    let text = rewritten(body, "sanitize_thread");
    assert!(text.contains("call void @__tsan_func_entry") && text.contains("sub i64"));
    assert!(rewritten(body, "\"sanitize_thread_no_checking_at_run_time\"").contains(body));
}

#[test]
fn fields_of_a_local_count_once_it_escapes() {
    let body = "  %2 = alloca [4 x i32]\n  %3 = getelementptr inbounds i8, ptr %2, i64 4\n\
        \x20 store i32 1, ptr %3, align 4\n  store i24 1, ptr %3, align 4\n";
    assert_eq!(calls(body), [""; 0]);
    assert_eq!(calls(&format!("{body}  store ptr %2, ptr %0, align 8")).len(), 2);
}

#[test]
fn masked_accesses_are_checked_lane_by_lane() {
    for alignment in ["ptr %0, i32 4", "ptr align 4 %0"] {
        let store = format!(
            "  call void @llvm.masked.store.v2f32.p0(<2 x float> %2, {alignment}, <2 x i1> %3)"
        );
        assert_eq!(calls(&store), ["write4(ptr %unrace.1.lane)", "write4(ptr %unrace.4.lane)"]);
    }
}

/// A loop of `%1` rounds, with `%i` counting them.
fn sweeps(round: &str) -> Vec<String> {
    let body = format!(
        "  br label %3\n3:   ; preds = %2, %3\n  %i = phi i64 [ 0, %2 ], [ %next, %3 ]\n{round}\n\
         \x20 %next = add nuw i64 %i, 1\n  %done = icmp eq i64 %next, %1\n  br i1 %done, label %4, label %3\n4:"
    );
    let text = rewritten(&body, "sanitize_thread");
    let lengths = text.lines().filter_map(|line| line.split_once(".further, "));
    lengths.map(|(_, length)| length.into()).collect()
}

#[test]
fn only_a_sweep_without_gaps_or_synchronisation_becomes_a_range() {
    let read = |kind: &str| {
        format!(
            "  %p = getelementptr inbounds {kind}, ptr %0, i64 %i\n  call void @__tsan_read4(ptr %p)\n"
        )
    };
    let next_field = "  %q = getelementptr i8, ptr %p, i64 4\n  call void @__tsan_read4(ptr %q)";
    assert_eq!(sweeps(&read("i32")), ["4"]);
    assert_eq!(sweeps(&(read("i64") + next_field)), ["8"]);
    for round in [
        read("i64"),
        read("%struct.unknown"),
        read("i32") + "  call void @unlock()",
        "  %p = load ptr, ptr %0\n  call void @__tsan_read4(ptr %p)".into(),
        "  call void @__tsan_read4(ptr %0)".into(),
    ] {
        assert!(sweeps(&round).is_empty(), "{round}");
    }
}
