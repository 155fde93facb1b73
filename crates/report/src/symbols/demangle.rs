/// The name as its source spells it, without the suffix (`.cold`, `.isra.0`) of a compiler's copy.
pub fn demangle(symbol: &str) -> String {
    if let Ok(rust) = rustc_demangle::try_demangle(symbol)
        && (symbol.starts_with("_R") || symbol.contains("17h"))
    {
        return format!("{rust:#}");
    }
    let original = match symbol.split_once(['.', '@']) {
        Some((original, _)) if !original.is_empty() => original,
        _ => symbol,
    };
    // Without the prefix, a C variable called `i` would be read as the type `int`.
    let cpp = original
        .starts_with("_Z")
        .then(|| cpp_demangle::Symbol::new(original).ok()?.demangle().ok());
    cpp.flatten().unwrap_or_else(|| original.to_owned())
}

/// Without parameters, return type and ABI tags, as in `bank::Account::deposit`.
pub fn qualified_name(symbol: &str) -> String {
    let original = symbol.split(['.', '@']).next().unwrap_or(symbol);
    let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
    let demangled = original
        .starts_with("_Z")
        .then(|| cpp_demangle::Symbol::new(original).ok()?.demangle_with_options(&options).ok());
    let name = demangled.flatten().unwrap_or_else(|| original.to_owned());
    name.replace("(anonymous namespace)::", "").replace("[abi:cxx11]", "")
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn spells_names_as_their_source_does() {
        assert_eq!(demangle("i"), "i");
        assert_eq!(demangle("work.constprop.0"), "work");
        assert_eq!(demangle("_ZN4bank7Account7depositEl.cold"), "bank::Account::deposit(long)");
        assert_eq!(demangle("_ZN4bank7deposit17h0123456789abcdefE"), "bank::deposit");
    }
}
