//! The accesses of an instruction: those that clang's pass marked with a call, and those it missed.

use super::locals::{Locals, Place};
use super::syntax::{self, Call, Instruction, store_size, type_of, value_of};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Size<'a> {
    Bytes(usize),
    /// That of a type which only LLVM can lay out.
    Of(&'a str),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Effect {
    Read,
    Write,
    /// A read and then a write. It is checked as a write.
    Update,
}

impl Effect {
    pub fn of(writes: bool) -> Self {
        if writes { Self::Write } else { Self::Read }
    }

    pub fn writes(self) -> bool {
        self != Self::Read
    }

    /// As the runtime's entry points spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Update => "read_write",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Access<'a> {
    pub address: &'a str,
    pub size: Size<'a>,
    pub effect: Effect,
}

/// A vector access that touches only the lanes that its mask selects.
#[derive(Clone)]
pub struct MaskedAccess<'a> {
    /// A pointer to the first lane, or a vector of pointers.
    pub addresses: &'a str,
    pub is_scattered: bool,
    pub mask: &'a str,
    pub lanes: usize,
    pub lane_size: usize,
    pub writes: bool,
}

pub fn marked<'a>(call: &Call<'a>) -> Option<Access<'a>> {
    let name = call.callee.strip_prefix("@__tsan_")?;
    let name = name.strip_prefix("unaligned_").unwrap_or(name);
    [Effect::Read, Effect::Write, Effect::Update].into_iter().find_map(|effect| {
        let size = Size::Bytes(name.strip_prefix(effect.name())?.parse().ok()?);
        Some(Access { address: value_of(call.arguments[0]), size, effect })
    })
}

/// A load or store of a size that the pass has no call for, or one that it wrongly thinks private.
pub fn missed_transfer<'a>(
    instruction: &Instruction<'a>,
    locals: &Locals,
    add_fields_of_locals: bool,
) -> Option<Access<'a>> {
    let transfer = instruction.transfer().filter(|_| !instruction.rest.contains("!nosanitize"))?;
    let size = store_size(transfer.kind).map_or(Size::Of(transfer.kind), Size::Bytes);
    let has_call = matches!(size, Size::Bytes(1 | 2 | 4 | 8 | 16));
    let is_missed = match locals.place(transfer.address) {
        Place::PrivateLocal => false,
        // A destructor may store the vtable pointer that is already there, and that is no race.
        Place::FieldOfSharedLocal if add_fields_of_locals => !transfer.data.contains("@_ZT"),
        _ => !has_call,
    };
    is_missed.then_some(Access {
        address: transfer.address,
        size,
        effect: Effect::of(transfer.writes),
    })
}

/// The code generator copies an argument that is passed by value, long after the pass has run.
pub fn copied_arguments<'a>(call: &Call<'a>) -> Vec<Access<'a>> {
    let copied = call.arguments.iter().filter(|argument| argument.contains("byval("));
    let access = |argument: &&'a str| {
        let words = syntax::words(argument);
        let kind = words.iter().find_map(|word| word.strip_prefix("byval(")?.strip_suffix(')'))?;
        Some(Access { address: value_of(argument), size: Size::Of(kind), effect: Effect::Read })
    };
    copied.filter_map(access).collect()
}

pub fn masked<'a>(call: &Call<'a>) -> Option<MaskedAccess<'a>> {
    let (writes, is_scattered) =
        match call.callee.strip_prefix("@llvm.masked.")?.split('.').next()? {
            "load" => (false, false),
            "gather" => (false, true),
            "store" => (true, false),
            "scatter" => (true, true),
            _ => return None,
        };
    // LLVM 22 dropped the alignment argument from the middle, so count from both ends.
    let (addresses, mask, data) = match (writes, &call.arguments[..]) {
        (false, [addresses, .., mask, data]) | (true, [data, addresses, .., mask]) => {
            (addresses, mask, data)
        }
        _ => return None,
    };
    let (lanes, lane) = syntax::vector(type_of(data))?;
    (!addresses.contains("addrspace")).then_some(MaskedAccess {
        addresses: value_of(addresses),
        is_scattered,
        mask: value_of(mask),
        lanes,
        lane_size: store_size(lane)?,
        writes,
    })
}
