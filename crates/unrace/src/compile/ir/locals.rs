//! Which pointers of a function lead into its own frame, and whether another thread could get there.

use std::collections::{HashMap, HashSet};

use super::syntax::{Instruction, local_names, operands};

/// Bounds the walk from a field to its local, which may go in circles in unreachable code.
const LONGEST_PATH: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Place {
    PrivateLocal,
    /// Part of a local whose address is stored or passed on.
    FieldOfSharedLocal,
    Elsewhere,
}

#[derive(Default)]
pub struct Locals<'a> {
    escapes: HashMap<&'a str, bool>,
    bases: HashMap<&'a str, &'a str>,
}

impl<'a> Locals<'a> {
    pub fn of(body: &[&'a str]) -> Self {
        let mut locals = Locals::default();
        if !body.iter().any(|line| line.contains(" = alloca ")) {
            return locals;
        }
        let mut handed_on = HashSet::new();
        for line in body {
            let instruction = Instruction::parse(line);
            match (instruction.opcode, instruction.result) {
                ("alloca", Some(name)) => drop(locals.escapes.insert(name, false)),
                ("getelementptr", Some(name)) => {
                    let base = operands(instruction.rest)
                        .get(1)
                        .and_then(|base| base.strip_prefix("ptr "));
                    locals.bases.extend(base.map(|base| (name, base)));
                }
                ("load" | "icmp", _) => {}
                ("store", _) => handed_on.extend(local_names(operands(instruction.rest)[0])),
                (opcode, _) if opcode.starts_with("#dbg_") => {}
                _ if instruction.call().is_some_and(|call| only_accesses(call.callee)) => {}
                _ => handed_on.extend(local_names(line)),
            }
        }
        for name in handed_on {
            let root = locals.root(name).to_owned();
            if let Some(escapes) = locals.escapes.get_mut(root.as_str()) {
                *escapes = true;
            }
        }
        locals
    }

    pub fn place(&self, address: &str) -> Place {
        let root = self.root(address);
        match self.escapes.get(root) {
            Some(false) => Place::PrivateLocal,
            Some(true) if root != address => Place::FieldOfSharedLocal,
            _ => Place::Elsewhere,
        }
    }

    fn root<'b>(&'b self, address: &'b str) -> &'b str {
        let path = std::iter::successors(Some(address), |field| self.bases.get(field).copied());
        path.take(LONGEST_PATH).last().unwrap_or(address)
    }
}

fn only_accesses(callee: &str) -> bool {
    let is_hook = callee.starts_with("@__tsan_")
        && ["read", "write", "_mem"].iter().any(|action| callee.contains(action));
    is_hook || callee.starts_with("@llvm.lifetime.") || callee.starts_with("@llvm.dbg.")
}
