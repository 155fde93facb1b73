//! Starts each function with an [`ENTRY_NOP`]. As prologue data, it needs no table of addresses.

use unrace_model::abi::{ENDBR64, ENTRY_NOP};

/// The clause for each definition in a module. It comes before the compiler's own `endbr64`.
pub fn prologue(module: &[&str]) -> String {
    let tracks_branches = module.iter().any(|line| line.contains("!\"cf-protection-branch\""));
    let bytes = [if tracks_branches { &ENDBR64[..] } else { &[] }, &ENTRY_NOP].concat();
    let escaped: String = bytes.iter().map(|byte| format!("\\{byte:02X}")).collect();
    format!(" prologue [{} x i8] c\"{escaped}\"", bytes.len())
}

/// Nothing if the line starts no definition, or one with a prologue of its own.
pub fn with_nop(line: &str, prologue: &str) -> Option<String> {
    let head = line.strip_suffix(" {").filter(|_| line.starts_with("define "))?;
    let is_unquoted = |at: &usize| head[..*at].matches('"').count().is_multiple_of(2);
    let find = |clause| head.match_indices(clause).map(|(at, _)| at).find(is_unquoted);
    if find(" prologue ").is_some() {
        return None;
    }
    let at = find(" personality ").or_else(|| find(" !")).unwrap_or(head.len());
    Some([&line[..at], prologue, &line[at..]].concat())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_clause_goes_before_personality_and_metadata() {
        for marked in [
            "define void @f() #0<> {",
            "define void @\"a !b\"() #0 comdat align 2<> !dbg !3 {",
            "define void @f() #0<> personality ptr @p !dbg !3 {",
        ] {
            assert_eq!(super::with_nop(&marked.replace("<>", ""), "<>").as_deref(), Some(marked));
        }
    }
}
