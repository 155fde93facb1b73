//! The IR that stands for a check. Its values and blocks have names, so that LLVM's numbering of
//! the others stays as it was.

use std::collections::BTreeMap;
use std::fmt::Write;

use unrace_model::abi::{
    CALL_DEPTH_OFFSET, CALL_FRAME_SIZE, KEY_OFFSET, NEWEST_ENTRIES, NEWEST_SITES, THREAD_SYMBOL,
    WORD_MASK, masks_offset,
};

use super::accesses::{Access, Effect, MaskedAccess, Size};
use super::sweeps::{End, Loop, Sweep};

/// A sweep is checked this many rounds at a time, so that a runaway loop still crashes at once.
const ROUNDS_AT_ONCE: usize = 1024;

const RARELY: &str = r#"!prof !{!"branch_weights", i32 1, i32 2000}"#;

/// Writes one instruction at the current source location.
macro_rules! emit {
    ($writer:ident, $($text:tt)*) => {{
        let _ = writeln!($writer.text, "  {}{}", format_args!($($text)*), $writer.location);
    }};
}

#[derive(Default)]
pub struct Writer<'a> {
    pub text: String,
    /// The `, !dbg !N` of the access in hand.
    pub location: &'a str,
    /// The block that we are writing, if a check started it.
    pub split_block: Option<String>,
    /// The declaration of each symbol used.
    pub needs: BTreeMap<String, String>,
    names: usize,
    /// The name of the count in the loop that we are writing.
    rounds: String,
}

impl<'a> Writer<'a> {
    pub fn line(&mut self, line: &str) {
        self.text.push_str(line);
        self.text.push('\n');
    }

    pub fn check(&mut self, access: Access, inline: bool) {
        match access.size {
            Size::Bytes(size @ (1 | 2 | 4 | 8 | 16 | 24 | 32 | 64)) if inline => {
                let is_new = self.is_new(access.address, size, access.effect.writes());
                self.call_if(&is_new, access);
            }
            _ => self.call(access),
        }
    }

    pub fn check_lanes(&mut self, access: &MaskedAccess) {
        let &MaskedAccess { addresses, mask, lanes, lane_size, writes, .. } = access;
        for lane in 0..lanes {
            let n = self.new_name();
            if access.is_scattered {
                emit!(self, "%{n}.lane = extractelement <{lanes} x ptr> {addresses}, i32 {lane}");
            } else {
                emit!(
                    self,
                    "%{n}.lane = getelementptr i8, ptr {addresses}, i64 {}",
                    lane * lane_size
                );
            }
            emit!(self, "%{n}.used = extractelement <{lanes} x i1> {mask}, i32 {lane}");
            emit!(self, "br i1 %{n}.used, label %{n}.check, label %{n}.next");
            self.start_block(format!("{n}.check"));
            let address = &format!("%{n}.lane");
            self.check(
                Access { address, size: Size::Bytes(lane_size), effect: Effect::of(writes) },
                true,
            );
            emit!(self, "br label %{n}.next");
            self.start_block(format!("{n}.next"));
        }
    }

    /// Starts a loop with the count of its rounds that are checked already.
    pub fn count_rounds(&mut self, found: &Loop) {
        self.rounds = self.new_name();
        let (n, label) = (self.rounds.clone(), found.label);
        let entries: String =
            found.entries.iter().map(|block| format!("[ 0, %{block} ], ")).collect();
        emit!(self, "%{n}.checked = phi i64 {entries}[ %{n}.next, %{label} ]");
    }

    /// Ends a round. If it was not checked, checks it and the next ones.
    pub fn check_sweeps(&mut self, found: &Loop<'a>) {
        let n = self.rounds.clone();
        let before = self.split_block.clone().unwrap_or(found.label.into());
        emit!(self, "%{n}.fewer = add i64 %{n}.checked, -1");
        emit!(self, "%{n}.due = icmp slt i64 %{n}.fewer, 0");
        emit!(self, "br i1 %{n}.due, label %{n}.sweep, label %{n}.swept, {RARELY}");
        self.start_block(format!("{n}.sweep"));
        let left = self.rounds_left(&found.end);
        emit!(self, "%{n}.few = icmp ult i64 {left}, {ROUNDS_AT_ONCE}");
        emit!(self, "%{n}.ahead = select i1 %{n}.few, i64 {left}, i64 {}", ROUNDS_AT_ONCE - 1);
        for sweep in &found.sweeps {
            self.check_sweep(sweep, &format!("%{n}.ahead"));
        }
        emit!(self, "br label %{n}.swept");
        self.start_block(format!("{n}.swept"));
        // Without a space before `]`, these blocks are not renamed to their last pieces.
        emit!(self, "%{n}.next = phi i64 [ %{n}.ahead, %{n}.sweep], [ %{n}.fewer, %{before}]");
    }

    /// Returns how many rounds follow this one.
    fn rounds_left(&mut self, &End { kind, counter, limit, step, while_below }: &End) -> String {
        let n = self.new_name();
        let (high, low) = if step > 0 { (limit, counter) } else { (counter, limit) };
        if kind == "ptr" {
            emit!(self, "%{n}.high = ptrtoint ptr {high} to i64");
            emit!(self, "%{n}.low = ptrtoint ptr {low} to i64");
            emit!(self, "%{n}.distance = sub i64 %{n}.high, %{n}.low");
        } else {
            let widen = if kind == "i64" { "bitcast" } else { "zext" };
            emit!(self, "%{n}.difference = sub {kind} {high}, {low}");
            emit!(self, "%{n}.distance = {widen} {kind} %{n}.difference to i64");
        }
        emit!(self, "%{n}.padded = add i64 %{n}.distance, {}", step.abs() - 1);
        emit!(self, "%{n}.steps = udiv i64 %{n}.padded, {}", step.abs());
        emit!(
            self,
            "%{n}.left = select i1 {}, i64 %{n}.steps, i64 0",
            while_below.unwrap_or("true")
        );
        format!("%{n}.left")
    }

    fn check_sweep(&mut self, sweep: &Sweep<'a>, ahead: &str) {
        let &Sweep { first: Access { address, size, effect }, length, stride, location, .. } =
            sweep;
        let (n, outer) = (self.new_name(), std::mem::replace(&mut self.location, location));
        let function = &format!("__unrace_{}_sweep", effect.name());
        let size = if let Size::Bytes(size) = size { size } else { 0 };
        self.need_function("void", function, "ptr, i64, i64");
        emit!(self, "%{n}.back = mul i64 {ahead}, {}", stride.min(0));
        emit!(self, "%{n}.start = getelementptr i8, ptr {address}, i64 %{n}.back");
        emit!(self, "%{n}.further = mul i64 {ahead}, {}", stride.abs());
        emit!(self, "%{n}.length = add i64 %{n}.further, {length}");
        emit!(
            self,
            "call void @{function}(ptr %{n}.start, i64 %{n}.length, i64 {size}) nomerge nounwind"
        );
        self.location = outer;
    }

    /// Where the program expects to wait for memory, its check would wait for the shadow.
    pub fn prefetch(&mut self, address: &str) {
        let n = self.new_name();
        self.find_word(&n, address);
        emit!(self, "%{n}.entry = getelementptr i8, ptr %{n}.base, i64 {NEWEST_ENTRIES}");
        emit!(self, "%{n}.half = lshr i64 %{n}.word, 1");
        emit!(
            self,
            "%{n}.site = getelementptr i8, ptr inttoptr (i64 {NEWEST_SITES} to ptr), i64 %{n}.half"
        );
        for plane in ["entry", "site"] {
            emit!(self, "call void @llvm.prefetch.p0(ptr %{n}.{plane}, i32 0, i32 3, i32 1)");
        }
    }

    pub fn note_catch(&mut self) {
        self.need_function("ptr", "__unrace_caught", "ptr");
        let n = self.new_name();
        emit!(self, "%{n} = call ptr @__unrace_caught(ptr null) nounwind");
    }

    pub fn enter_function(&mut self) {
        self.need_function("ptr", "llvm.returnaddress", "i32");
        self.need_function("void", "__tsan_func_entry", "ptr");
        emit!(self, "%unrace.caller = call ptr @llvm.returnaddress(i32 0)");
        emit!(self, "call void @__tsan_func_entry(ptr %unrace.caller)");
    }

    pub fn exit_function(&mut self) {
        let (n, depth) = (self.new_name(), self.thread_field(CALL_DEPTH_OFFSET));
        emit!(self, "%{n}.depth = load i64, ptr {depth}, align 8");
        emit!(self, "%{n}.less = sub i64 %{n}.depth, {CALL_FRAME_SIZE}");
        emit!(self, "store i64 %{n}.less, ptr {depth}, align 8");
    }

    /// Defines `%n.address`, and `%n.base`, from which the planes of shadow memory are reached.
    fn find_word(&mut self, n: &str, address: &str) {
        // Without `freeze`, loop strength reduction spends a second register on each pointer.
        emit!(self, "%{n}.pointer = freeze ptr {address}");
        emit!(self, "%{n}.address = ptrtoint ptr %{n}.pointer to i64");
        emit!(self, "%{n}.word = and i64 %{n}.address, {WORD_MASK}");
        emit!(self, "%{n}.base = inttoptr i64 %{n}.word to ptr");
    }

    /// Returns a value that is false if the access is a repeat.
    fn is_new(&mut self, address: &str, size: usize, writes: bool) -> String {
        let (n, key) = (self.new_name(), self.thread_field(KEY_OFFSET));
        let masks = self.thread_field(masks_offset(size.min(8), writes));
        self.find_word(&n, address);
        emit!(self, "%{n}.key = load i64, ptr {key}, align 8");
        let mut differences = format!("%{n}.differs0");
        for offset in (0..size as u64).step_by(8) {
            let entry = NEWEST_ENTRIES + offset;
            emit!(self, "%{n}.at{offset} = getelementptr i8, ptr %{n}.base, i64 {entry}");
            emit!(self, "%{n}.entry{offset} = load volatile i64, ptr %{n}.at{offset}, align 8");
            emit!(self, "%{n}.differs{offset} = xor i64 %{n}.entry{offset}, %{n}.key");
            if offset > 0 {
                emit!(self, "%{n}.any{offset} = or i64 {differences}, %{n}.differs{offset}");
                differences = format!("%{n}.any{offset}");
            }
        }
        emit!(self, "%{n}.place = and i64 %{n}.address, 7");
        emit!(self, "%{n}.masks = getelementptr i64, ptr {masks}, i64 %{n}.place");
        emit!(self, "%{n}.mask = load i64, ptr %{n}.masks, align 8");
        emit!(self, "%{n}.bits = and i64 {differences}, %{n}.mask");
        emit!(self, "%{n}.new = icmp ne i64 %{n}.bits, 0");
        format!("%{n}.new")
    }

    fn call_if(&mut self, condition: &str, access: Access) {
        let n = self.new_name();
        emit!(self, "br i1 {condition}, label %{n}.slow, label %{n}.done, {RARELY}");
        self.start_block(format!("{n}.slow"));
        self.call(access);
        emit!(self, "br label %{n}.done");
        self.start_block(format!("{n}.done"));
    }

    /// `nomerge` keeps a return address, and so a source line, for each access.
    fn call(&mut self, Access { address, size, effect }: Access) {
        let action = effect.name();
        let length = match size {
            Size::Bytes(size @ (1 | 2 | 4 | 8 | 16)) => {
                self.need_function("void", &format!("__tsan_{action}{size}"), "ptr");
                return emit!(
                    self,
                    "call void @__tsan_{action}{size}(ptr {address}) nomerge nounwind"
                );
            }
            Size::Bytes(size) => size.to_string(),
            Size::Of(kind) => {
                format!("ptrtoint (ptr getelementptr ({kind}, ptr null, i32 1) to i64)")
            }
        };
        self.need_function("void", &format!("__tsan_{action}_range"), "ptr, i64");
        emit!(
            self,
            "call void @__tsan_{action}_range(ptr {address}, i64 {length}) nomerge nounwind"
        );
    }

    fn thread_field(&mut self, offset: usize) -> String {
        self.needs.entry(THREAD_SYMBOL.into()).or_insert_with(|| {
            format!("@{THREAD_SYMBOL} = external thread_local(initialexec) global [0 x i64]")
        });
        format!("getelementptr (i8, ptr @{THREAD_SYMBOL}, i64 {offset})")
    }

    fn need_function(&mut self, result: &str, name: &str, parameters: &str) {
        if !self.needs.contains_key(name) {
            self.needs.insert(name.into(), format!("declare {result} @{name}({parameters})"));
        }
    }

    fn start_block(&mut self, name: String) {
        let _ = writeln!(self.text, "{name}:");
        self.split_block = Some(name);
    }

    fn new_name(&mut self) -> String {
        self.names += 1;
        format!("unrace.{}", self.names)
    }
}
