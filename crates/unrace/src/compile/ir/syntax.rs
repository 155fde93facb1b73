//! Just enough of LLVM's assembly language, as LLVM itself prints it.

/// Splits at each `separator` that is outside brackets and quotes, up to an unmatched closing bracket.
fn split_level(text: &str, separator: u8) -> Vec<&str> {
    let mut parts = Vec::new();
    let (mut start, mut depth, mut quoted) = (0, 0, false);
    for (index, byte) in text.bytes().enumerate() {
        match byte {
            b'"' => quoted = !quoted,
            _ if quoted => {}
            b'(' | b'[' | b'{' | b'<' => depth += 1,
            b')' | b']' | b'}' | b'>' if depth == 0 => {
                parts.push(text[start..index].trim());
                return parts;
            }
            b')' | b']' | b'}' | b'>' => depth -= 1,
            _ if byte == separator && depth == 0 => {
                parts.push(text[start..index].trim());
                start = index + 1;
            }
            _ => {}
        }
    }
    parts.push(text[start..].trim());
    parts
}

pub fn operands(text: &str) -> Vec<&str> {
    split_level(text, b',')
}

pub fn words(text: &str) -> Vec<&str> {
    split_level(text, b' ')
}

pub fn type_of(operand: &str) -> &str {
    words(operand)[0]
}

/// The `%p` of `ptr nonnull align 8 %p`.
pub fn value_of(operand: &str) -> &str {
    const CONSTANTS: &str = "getelementptr inttoptr null poison undef splat zeroinitializer";
    let starts_value = |word: &&str| {
        word.starts_with(['%', '@', '<']) || CONSTANTS.split(' ').any(|start| start == *word)
    };
    let start = words(operand).into_iter().skip(1).find(starts_value);
    start.map_or("poison", |word| &operand[word.as_ptr().addr() - operand.as_ptr().addr()..])
}

/// The `, !dbg !12` of a line, or nothing.
pub fn debug_location(line: &str) -> &str {
    let Some(start) = line.rfind(", !dbg !") else { return "" };
    let length = line[start + 1..].find(',').map_or(line.len() - start, |comma| comma + 1);
    &line[start..start + length]
}

/// The name of the block that this line starts, without its `%`.
pub fn label(line: &str) -> Option<&str> {
    if line.starts_with([' ', ';']) { None } else { words(line)[0].strip_suffix(':') }
}

/// Every `%name` in the text.
pub fn local_names(text: &str) -> impl Iterator<Item = &str> {
    text.match_indices('%').map(|(start, _)| {
        let name = &text[start..];
        let end = match name.strip_prefix("%\"") {
            Some(quoted) => quoted.find('"').map(|quote| quote + 3),
            None => name.find([' ', ',', ')', ']']),
        };
        &name[..end.unwrap_or(name.len())]
    })
}

/// The lane count and lane type of `<8 x float>`.
pub fn vector(kind: &str) -> Option<(usize, &str)> {
    let (count, lane) = kind.strip_prefix('<')?.strip_suffix('>')?.split_once(" x ")?;
    Some((count.parse().ok()?, lane))
}

/// How many bytes a store of this type writes. Unknown for arrays and structures.
pub fn store_size(kind: &str) -> Option<usize> {
    let (count, lane) = vector(kind).unwrap_or((1, kind));
    let bits = match lane {
        "half" | "bfloat" => 16,
        "float" => 32,
        "double" | "ptr" => 64,
        "x86_fp80" => 80,
        "fp128" => 128,
        _ => lane.strip_prefix('i')?.parse().ok()?,
    };
    Some((count * bits).div_ceil(8))
}

pub struct Instruction<'a> {
    pub result: Option<&'a str>,
    pub opcode: &'a str,
    pub rest: &'a str,
}

/// A plain load or store through an ordinary pointer.
pub struct Transfer<'a> {
    pub writes: bool,
    pub kind: &'a str,
    /// What a store stores, with its type.
    pub data: &'a str,
    pub address: &'a str,
}

pub struct Call<'a> {
    /// Empty for inline assembly.
    pub callee: &'a str,
    pub arguments: Vec<&'a str>,
}

impl<'a> Instruction<'a> {
    pub fn parse(line: &'a str) -> Self {
        let mut text = line.trim_start();
        let mut result = None;
        if text.starts_with('%')
            && let Some((name, definition)) = text.split_once(" = ")
        {
            (result, text) = (Some(name), definition);
        }
        for marker in ["tail ", "musttail ", "notail "] {
            text = text.strip_prefix(marker).unwrap_or(text);
        }
        let (opcode, rest) = text.split_once(' ').unwrap_or((text, ""));
        Instruction { result, opcode, rest }
    }

    pub fn transfer(&self) -> Option<Transfer<'a>> {
        if !matches!(self.opcode, "load" | "store") || self.is_atomic() {
            return None;
        }
        let operands = operands(self.rest.strip_prefix("volatile ").unwrap_or(self.rest));
        let address = operands.get(1)?.strip_prefix("ptr ")?;
        let (writes, data) = (self.opcode == "store", operands[0]);
        (!address.starts_with("addrspace")).then(|| Transfer {
            writes,
            kind: type_of(data),
            data,
            address,
        })
    }

    /// The type and both operands of arithmetic or a comparison, unless they are vectors.
    pub fn scalar_operands(&self) -> Option<(&'a str, &'a str, &'a str)> {
        let operands = operands(self.rest);
        let [.., kind, left] = words(operands[0])[..] else { return None };
        (kind == "ptr" || kind.strip_prefix('i')?.parse::<u32>().is_ok()).then_some((
            kind,
            left,
            operands.get(1)?,
        ))
    }

    /// Each value of a `phi`, with the block that it comes from.
    pub fn incoming(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        operands(self.rest).into_iter().filter_map(|operand| {
            let pair = words(operand).pop()?;
            pair.strip_prefix("[ ")?.strip_suffix(" ]")?.rsplit_once(", %")
        })
    }

    pub fn is_atomic(&self) -> bool {
        matches!(self.opcode, "fence" | "atomicrmw" | "cmpxchg") || self.rest.starts_with("atomic ")
    }

    pub fn call(&self) -> Option<Call<'a>> {
        if !matches!(self.opcode, "call" | "invoke" | "callbr") {
            return None;
        }
        let target = words(self.rest).into_iter().find_map(|word| {
            let name = word.strip_prefix(['@', '%'])?;
            let quoted =
                name.strip_prefix('"').and_then(|name| name.find('"')).map_or(0, |end| end + 2);
            Some(word.split_at(quoted + word[quoted..].find('(')?))
        });
        let (callee, arguments) = target.unwrap_or(("", "("));
        Some(Call { callee, arguments: operands(&arguments[1..]) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_give_up_their_callee_and_arguments() {
        let line = r#"  %5 = tail call noundef { i64, ptr } @"a(b"(ptr byval(%"x, y") align 8 %0, ptr getelementptr (i8, ptr @g, i64 4)) #3, !dbg !7, !srcloc !9"#;
        let call = Instruction::parse(line).call().unwrap();
        assert_eq!(call.callee, r#"@"a(b""#);
        let values: Vec<_> = call.arguments.iter().map(|argument| value_of(argument)).collect();
        assert_eq!(values, ["%0", "getelementptr (i8, ptr @g, i64 4)"]);
        assert_eq!(debug_location(line), ", !dbg !7");
    }

    #[test]
    fn sizes_are_those_of_a_store() {
        let sizes = ["i17", "x86_fp80", "<3 x float>", "<8 x i1>", "<{ i8 }>"].map(store_size);
        assert_eq!(sizes, [Some(3), Some(10), Some(12), Some(1), None]);
    }
}
