//! Who called into the runtime.

use crate::sites::Deed;

/// A return address. Entry stubs pass it in `xmm0`, so it fits after any integer arguments.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct ReturnAddress(f64);

impl ReturnAddress {
    #[inline(always)]
    pub fn get(self) -> usize {
        self.0.to_bits() as usize
    }
}

#[derive(Clone, Copy)]
pub struct Caller {
    pub pc: usize,
    pub deed: &'static Deed,
}

impl Caller {
    /// Its site is the innermost watched call.
    pub const UNKNOWN: Self = Self { pc: 0, deed: &Deed::Range };
}

/// Defines the symbol `$symbol`, which runs `$target` with a [`ReturnAddress`] after its arguments.
macro_rules! entry_stub {
    ($binding:literal, $symbol:expr, $target:path) => {
        $crate::guest::caller::assembly_function!(
            $binding,
            $symbol,
            ["movq xmm0, qword ptr [rsp]", "jmp {target}"],
            target = sym $target
        );
    };
}

macro_rules! assembly_function {
    ($binding:literal, $symbol:expr, [$($line:expr),* $(,)?] $(, $($operands:tt)*)?) => {
        core::arch::global_asm!(
            ".pushsection .text.unrace,\"ax\",@progbits",
            concat!($binding, " ", $symbol),
            concat!(".type ", $symbol, ",@function"),
            ".p2align 4",
            concat!($symbol, ":"),
            ".cfi_startproc",
            $($line,)*
            ".cfi_endproc",
            concat!(".size ", $symbol, ", . - ", $symbol),
            ".popsection",
            $($($operands)*)?
        );
    };
}

/// Defines functions that instrumented code calls. `$caller` is a [`Caller`] in each body.
macro_rules! entry_points {
    (|$caller:ident| $(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[allow(non_snake_case)]
        extern "C" fn $name(
            $($argument: $type,)*
            return_address: $crate::guest::caller::ReturnAddress,
        ) $(-> $result)? {
            #[allow(unused_variables)]
            let $caller =
                $crate::guest::caller::Caller { pc: return_address.get(), deed: &$crate::sites::Deed::Range };
            $body
        }
        $crate::guest::caller::entry_stub!(".globl", stringify!($name), $name);
    )*};
}

pub(super) use {assembly_function, entry_points, entry_stub};
