//! Where a function gets its arguments and leaves its result, by the System V ABI for x86-64 (section
//! 3.2.3) and the Itanium C++ ABI (section 3.1.2).

use super::die::{Die, LONGEST_CHAIN};
use gimli::{DwAte, DwCc};
use unrace_model::{Home, NumberKind, Passed, Signature};

const INTEGER_REGISTERS: u8 = 6;
const VECTOR_REGISTERS: u8 = 8;
/// What is allowed for the arguments after `...`, and for one whose size is not known.
const UNKNOWN_BYTES: u64 = 4096;
const LARGEST_ALIGNMENT: u64 = 64;

/// What a value needs to be passed.
#[derive(Clone, Copy, Default)]
struct Shape {
    /// The kind of register for each word. None at all if it is passed in memory.
    words: [Option<Register>; 2],
    size: u64,
    alignment: u64,
    /// The bits of its first word that are no padding.
    mask: u64,
    is_signed: bool,
    is_x87: bool,
}

/// The greater wins where two members share a word.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Register {
    Vector,
    Integer,
}

const POINTER: Shape = Shape {
    words: [Some(Register::Integer), None],
    size: 8,
    alignment: 8,
    mask: u64::MAX,
    is_signed: false,
    is_x87: false,
};

/// What the arguments so far have taken.
#[derive(Default)]
struct Taken {
    integers: u8,
    vectors: u8,
    stack: u64,
}

pub fn signature(function: &Die) -> Signature {
    let mut taken = Taken::default();
    let result = function.type_().map(|type_| match shape(&type_) {
        Some(shape) if shape.is_x87 => Passed { mask: 0, ..Taken::default().pass(POINTER) },
        Some(shape) if shape.words[0].is_some() || shape.mask == 0 => Taken::default().pass(shape),
        // The caller passes a place for it, and gets that back.
        _ => taken.pass(POINTER),
    });
    let (mut arguments, mut stack_bytes) = (Vec::new(), 0_u64);
    for parameter in parameters(function) {
        // Too few bytes would break the program, so this counts on no register.
        let size = parameter.type_().and_then(|type_| type_.size()).unwrap_or(UNKNOWN_BYTES);
        let room = if size <= 8 { 8 } else { size.saturating_add(LARGEST_ALIGNMENT) };
        stack_bytes = stack_bytes.saturating_add(room);
        arguments.extend(parameter.type_().map(|it| taken.pass(shape(&it).unwrap_or(POINTER))));
    }
    let is_open = |die: &Die| die.tag() == gimli::DW_TAG_unspecified_parameters;
    if function.lineage().any(|die| die.children().iter().any(is_open)) {
        stack_bytes = stack_bytes.saturating_add(UNKNOWN_BYTES);
    }
    Signature { arguments, result, stack_bytes: stack_bytes.try_into().unwrap_or(u32::MAX) }
}

fn parameters<'a>(function: &Die<'a>) -> Vec<Die<'a>> {
    let unpacked = function.children().into_iter().flat_map(|child| match child.tag() {
        gimli::DW_TAG_GNU_formal_parameter_pack => child.children(),
        _ => vec![child],
    });
    unpacked.filter(|child| child.tag() == gimli::DW_TAG_formal_parameter).collect()
}

impl Taken {
    fn pass(&mut self, shape: Shape) -> Passed {
        let count = |kind| shape.words.iter().filter(|&&word| word == Some(kind)).count() as u8;
        let integers = self.integers + count(Register::Integer);
        let vectors = self.vectors + count(Register::Vector);
        let fits = integers <= INTEGER_REGISTERS && vectors <= VECTOR_REGISTERS;
        let home = match shape.words[0] {
            Some(Register::Integer) if fits => Home::Integer(self.integers),
            Some(Register::Vector) if fits => Home::Vector(self.vectors),
            // An empty class takes nothing.
            None if shape.mask == 0 && shape.size <= 16 => Home::Integer(0),
            _ => {
                let start = self.stack.next_multiple_of(shape.alignment.max(8));
                self.stack = (start + shape.size).min(u32::MAX.into());
                Home::Stack(start as u32)
            }
        };
        if fits {
            (self.integers, self.vectors) = (integers, vectors);
        }
        Passed { home, mask: shape.mask, is_signed: shape.is_signed }
    }
}

/// Nothing if a pointer to the value is passed in its place.
fn shape(type_: &Die) -> Option<Shape> {
    let type_ = type_.bare();
    let size = u64::from(u32::try_from(size_of_value(&type_)?).ok()?);
    let is_signed = number_kind(&type_) == Some(NumberKind::Signed);
    let mut shape = Shape { size, alignment: 1, is_signed, ..Shape::default() };
    let mut is_misaligned = false;
    visit_scalars(&type_, 0, LONGEST_CHAIN, &mut |scalar, offset, size| {
        let is_complex = encoding(scalar) == Some(gimli::DW_ATE_complex_float);
        let is_float = is_complex || encoding(scalar) == Some(gimli::DW_ATE_float);
        let is_vector = is_float || scalar.has(gimli::DW_AT_GNU_vector);
        let is_member_pointer = scalar.tag() == gimli::DW_TAG_ptr_to_member_type;
        let alignment = if is_complex { size / 2 } else { size };
        let alignment = alignment.clamp(1, if is_member_pointer { 8 } else { LARGEST_ALIGNMENT });
        let is_whole = size_of_value(scalar) == Some(size);
        is_misaligned |= is_whole && !offset.is_multiple_of(alignment);
        shape.alignment = shape.alignment.max(if is_whole { alignment } else { 1 });
        let is_long = |name: String| name.contains("long double");
        shape.is_x87 |= is_float && alignment == 16 && scalar.name().is_some_and(is_long);
        // All of a vector goes in one register.
        let end = offset.saturating_add(if is_vector && !is_complex { size.min(8) } else { size });
        for byte in offset..end.min(16) {
            let word = &mut shape.words[byte as usize / 8];
            *word = (*word).max(Some(if is_vector { Register::Vector } else { Register::Integer }));
            shape.mask |= if byte < 8 { 0xff << (byte * 8) } else { 0 };
        }
    })?;
    let demanded = type_.number(gimli::DW_AT_alignment).unwrap_or(1);
    shape.alignment = shape.alignment.max(demanded).min(LARGEST_ALIGNMENT);
    let is_one_vector = shape.words == [Some(Register::Vector), None] && shape.alignment == size;
    if is_misaligned || shape.is_x87 || (size > 16 && !is_one_vector) {
        shape.words = [None; 2];
    }
    // Only a `long double` on its own, or a complex one, comes back in registers of the x87.
    shape.is_x87 &= size == 16 || !type_.is_record();
    Some(shape)
}

/// Gives the offset and size of each scalar in a value, and of an array's first 16 elements. Fails at
/// a class that cannot be copied as plain bytes.
fn visit_scalars(
    type_: &Die,
    offset: u64,
    depth_left: usize,
    found: &mut dyn FnMut(&Die, u64, u64),
) -> Option<()> {
    let (type_, depth_left) = (type_.bare(), depth_left.checked_sub(1)?);
    if type_.is_record() {
        is_trivial_for_calls(&type_).then_some(())?;
        for member in type_.members() {
            let start = offset.saturating_add(member.bytes.start);
            match member.is_bit_field {
                true => (0..(member.bytes.end - member.bytes.start).min(16))
                    .for_each(|byte| found(&member.type_, start.saturating_add(byte), 1)),
                false => visit_scalars(&member.type_, start, depth_left, found)?,
            }
        }
    } else if type_.is_array() && !type_.has(gimli::DW_AT_GNU_vector) {
        let element = type_.type_()?;
        let step = size_of_value(&element.bare())?.max(1);
        let count = type_.size().unwrap_or(0) / step;
        for start in (0..count.min(16)).map(|index| index * step).take_while(|&start| start < 16) {
            visit_scalars(&element, offset.saturating_add(start), depth_left, found)?;
        }
    } else {
        found(&type_, offset, size_of_value(&type_)?);
    }
    Some(())
}

fn size_of_value(type_: &Die) -> Option<u64> {
    let is_method = || type_.type_().is_some_and(|to| to.tag() == gimli::DW_TAG_subroutine_type);
    match type_.tag() {
        gimli::DW_TAG_ptr_to_member_type if is_method() => Some(16),
        gimli::DW_TAG_ptr_to_member_type | gimli::DW_TAG_unspecified_type => Some(8),
        _ => type_.size(),
    }
}

/// clang says so. For gcc, it follows from the class's own functions.
fn is_trivial_for_calls(class: &Die) -> bool {
    if let Some(convention) = class.calling_convention() {
        return convention != gimli::DW_CC_pass_by_reference;
    }
    let children = class.children();
    let base_name = |die: &Die| Some(die.name()?.split('<').next()?.to_owned());
    let copies = |function: &&Die| {
        let source = match &parameters(function)[..] {
            [_, source] => source.type_().map(|type_| type_.bare()),
            _ => None,
        };
        let referred = source.filter(|type_| type_.tag() != gimli::DW_TAG_pointer_type);
        function.name() == base_name(class)
            && referred
                .and_then(|reference| reference.type_())
                .is_some_and(|source| source.bare().identity() == class.identity())
    };
    let is_provided = |function: &Die| {
        let is_defaulted = function.number(gimli::DW_AT_defaulted) == Some(1);
        !is_defaulted
            && !function.has(gimli::DW_AT_artificial)
            && !function.has(gimli::DW_AT_deleted)
    };
    let functions = || children.iter().filter(|child| child.tag() == gimli::DW_TAG_subprogram);
    let copiers: Vec<_> = functions().filter(copies).collect();
    let destructors =
        functions().filter(|die| die.name().is_some_and(|name| name.starts_with('~')));
    let is_pinned = !copiers.is_empty() && copiers.iter().all(|die| die.has(gimli::DW_AT_deleted));
    !is_pinned
        && !class.has(gimli::DW_AT_declaration)
        && !children.iter().any(|child| child.has(gimli::DW_AT_virtuality))
        && !destructors.chain(copiers).any(is_provided)
}

pub fn number_kind(type_: &Die) -> Option<NumberKind> {
    let underlying = type_.type_().filter(|_| type_.tag() == gimli::DW_TAG_enumeration_type);
    match encoding(&underlying.map_or(type_.clone(), |type_| type_.bare())) {
        Some(gimli::DW_ATE_signed | gimli::DW_ATE_signed_char) => Some(NumberKind::Signed),
        Some(gimli::DW_ATE_float) => Some(NumberKind::Float),
        Some(gimli::DW_ATE_complex_float) => None,
        Some(_) => Some(NumberKind::Unsigned),
        None => type_.is_pointer().then_some(NumberKind::Unsigned),
    }
}

fn encoding(type_: &Die) -> Option<DwAte> {
    match type_.entry.attr_value(gimli::DW_AT_encoding)? {
        gimli::AttributeValue::Encoding(encoding) => Some(encoding),
        _ => None,
    }
}

impl Die<'_> {
    pub fn calling_convention(&self) -> Option<DwCc> {
        self.lineage().find_map(|die| {
            match die.entry.attr_value(gimli::DW_AT_calling_convention)? {
                gimli::AttributeValue::CallingConvention(convention) => Some(convention),
                _ => None,
            }
        })
    }
}
