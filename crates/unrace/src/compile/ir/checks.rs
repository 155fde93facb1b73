//! The IR that stands for a check. Its values and blocks have names, so that LLVM's numbering of
//! the others stays as it was.

use std::collections::BTreeMap;
use std::fmt::Write;

use unrace_model::abi::{
    CALL_DEPTH_OFFSET, CALL_FRAME_SIZE, KEY_OFFSET, NEWEST_ENTRIES, THREAD_SYMBOL, WORD_MASK,
    masks_offset,
};

use super::accesses::{Access, MaskedAccess, Size};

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
}

impl Writer<'_> {
    pub fn line(&mut self, line: &str) {
        self.text.push_str(line);
        self.text.push('\n');
    }

    pub fn check(&mut self, access: Access, inline: bool) {
        match access.size {
            Size::Bytes(size @ (1 | 2 | 4 | 8 | 16 | 24 | 32 | 64)) if inline => {
                let is_new = self.is_new(access.address, size, access.writes);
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
            self.check(Access { address, size: Size::Bytes(lane_size), writes }, true);
            emit!(self, "br label %{n}.next");
            self.start_block(format!("{n}.next"));
        }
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

    /// Returns a value that is false if the access is a repeat.
    fn is_new(&mut self, address: &str, size: usize, writes: bool) -> String {
        let (n, key) = (self.new_name(), self.thread_field(KEY_OFFSET));
        let masks = self.thread_field(masks_offset(size.min(8), writes));
        // Without `freeze`, loop strength reduction spends a second register on each pointer.
        emit!(self, "%{n}.pointer = freeze ptr {address}");
        emit!(self, "%{n}.address = ptrtoint ptr %{n}.pointer to i64");
        emit!(self, "%{n}.word = and i64 %{n}.address, {WORD_MASK}");
        emit!(self, "%{n}.base = inttoptr i64 %{n}.word to ptr");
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
    fn call(&mut self, Access { address, size, writes }: Access) {
        let action = if writes { "write" } else { "read" };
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
