//! The shape of a type: its size, elements and members.

use super::die::{Die, LONGEST_CHAIN};
use std::iter::successors;
use std::ops::Range;

pub struct Member<'a> {
    /// None for a base class, and for an anonymous struct or union.
    pub name: Option<String>,
    pub type_: Die<'a>,
    /// The bytes that it takes. One of unknown size reaches to the next member.
    pub bytes: Range<u64>,
    pub is_bit_field: bool,
}

/// These methods are for entries that describe a type.
impl<'a> Die<'a> {
    /// This type, then what its typedefs and qualifiers stand for.
    pub fn aliases(&self) -> impl Iterator<Item = Self> + use<'a> {
        let next = |die: &Self| match die.tag() {
            gimli::DW_TAG_typedef
            | gimli::DW_TAG_const_type
            | gimli::DW_TAG_volatile_type
            | gimli::DW_TAG_restrict_type
            | gimli::DW_TAG_atomic_type => die.type_(),
            _ => die.reference(gimli::DW_AT_signature),
        };
        successors(Some(self.clone()), next).take(LONGEST_CHAIN)
    }

    /// The type behind all aliases, defined if any unit defines it.
    pub fn bare(&self) -> Self {
        let bare = self.aliases().last().unwrap_or_else(|| self.clone());
        bare.definition().unwrap_or(bare)
    }

    /// Compilers describe a class only in the unit that has its constructor or its vtable.
    fn definition(&self) -> Option<Self> {
        let is_definition = |die: &Self| die.is_record() && !die.has(gimli::DW_AT_declaration);
        if !self.is_record() || is_definition(self) {
            return None;
        }
        // We do not look into library classes, and searching every unit in vain is slow.
        let qualified = self.qualified_name().filter(|name| !name.starts_with("std::"))?;
        let name = self.name()?;
        let mut namesakes = self.info.roots().flat_map(|root| root.named(&name));
        namesakes
            .find(|die| is_definition(die) && die.qualified_name().as_ref() == Some(&qualified))
    }

    pub fn is_record(&self) -> bool {
        matches!(
            self.tag(),
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
        )
    }

    pub fn is_pointer(&self) -> bool {
        matches!(
            self.tag(),
            gimli::DW_TAG_pointer_type
                | gimli::DW_TAG_reference_type
                | gimli::DW_TAG_rvalue_reference_type
        )
    }

    pub fn is_array(&self) -> bool {
        self.tag() == gimli::DW_TAG_array_type
    }

    pub fn size(&self) -> Option<u64> {
        let (mut type_, mut count) = (self.bare(), 1_u64);
        for _ in 0..LONGEST_CHAIN {
            if let Some(size) = type_.number(gimli::DW_AT_byte_size) {
                return count.checked_mul(size);
            } else if type_.is_pointer() {
                return count.checked_mul(type_.unit.parsed.address_size().into());
            } else if !type_.is_array() {
                break;
            }
            count = type_
                .dimensions()
                .into_iter()
                .try_fold(count, |count, length| count.checked_mul(length?))?;
            type_ = type_.type_()?.bare();
        }
        None
    }

    /// The lengths of an array, outermost first. A flexible or variable one has none.
    pub fn dimensions(&self) -> Vec<Option<u64>> {
        let length = |range: &Self| {
            let by_bound = || range.number(gimli::DW_AT_upper_bound)?.checked_add(1);
            range.number(gimli::DW_AT_count).or_else(by_bound).filter(|&length| length > 0)
        };
        self.children()
            .iter()
            .filter(|child| child.tag() == gimli::DW_TAG_subrange_type)
            .map(length)
            .collect()
    }

    /// Without static members and virtual bases, which have no fixed place in the object.
    pub fn members(&self) -> Vec<Member<'a>> {
        let is_union = self.tag() == gimli::DW_TAG_union_type;
        let mut members: Vec<_> =
            self.children().iter().filter_map(|child| child.as_member(is_union)).collect();
        let starts: Vec<_> = members.iter().map(|member| member.bytes.start).collect();
        for Member { bytes, .. } in members.iter_mut().filter(|member| member.bytes.end == u64::MAX)
        {
            bytes.end = starts
                .iter()
                .copied()
                .filter(|&start| start > bytes.start)
                .min()
                .unwrap_or(u64::MAX);
        }
        members
    }

    fn as_member(&self, is_in_union: bool) -> Option<Member<'a>> {
        let is_data = matches!(self.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance);
        if !is_data || self.has(gimli::DW_AT_declaration) {
            return None;
        }
        let type_ = self.type_()?;
        let start = self.number(gimli::DW_AT_data_member_location).or(is_in_union.then_some(0));
        let width = self.number(gimli::DW_AT_bit_size);
        let bytes = match width {
            Some(width) => {
                let first = self.first_bit(start, width)?;
                first / 8..first.checked_add(width)?.div_ceil(8)
            }
            None => start?..start?.saturating_add(type_.size().unwrap_or(u64::MAX)),
        };
        Some(Member { name: self.name(), type_, bytes, is_bit_field: width.is_some() })
    }

    fn first_bit(&self, start: Option<u64>, width: u64) -> Option<u64> {
        self.number(gimli::DW_AT_data_bit_offset).or_else(|| {
            // The older form counts from the most significant bit of a storage unit.
            let unit_end =
                start?.checked_add(self.number(gimli::DW_AT_byte_size)?)?.checked_mul(8)?;
            let from_top = self.number(gimli::DW_AT_bit_offset).unwrap_or_default();
            unit_end.checked_sub(from_top.checked_add(width)?)
        })
    }
}
