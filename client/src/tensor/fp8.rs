//! Floating-point numbers of 8 bits. They are too coarse to be trained, so they are only read.

use super::{DType, Element, sealed::Sealed};

/// 4 bits of exponent and 3 of mantissa. It has no infinity, and one pattern for NaN.
#[derive(Clone, Copy)]
pub(crate) struct E4m3(u8);

/// 5 bits of exponent and 2 of mantissa: the upper half of an `f16`.
#[derive(Clone, Copy)]
pub(crate) struct E5m2(u8);

impl E4m3 {
    fn value(self) -> f64 {
        let sign = if self.0 & 0x80 == 0 { 1.0 } else { -1.0 };
        let exponent = i32::from(self.0 >> 3 & 0xf);
        let fraction = f64::from(self.0 & 7) / 8.0;
        match exponent {
            _ if self.0 & 0x7f == 0x7f => f64::NAN,
            0 => sign * fraction * 2f64.powi(-6),
            _ => sign * (1.0 + fraction) * 2f64.powi(exponent - 7),
        }
    }
}

impl E5m2 {
    fn value(self) -> f64 {
        half::f16::from_bits(u16::from(self.0) << 8).to_f64()
    }
}

macro_rules! read_only {
    ($($dtype:ident: $type:ty),*) => {$(
        impl Sealed for $type {}
        impl Element for $type {
            const DTYPE: DType = DType::$dtype;
            fn read(bytes: &[u8]) -> Self {
                Self(bytes[0])
            }
            fn write(self, bytes: &mut [u8]) {
                bytes[0] = self.0;
            }
            fn widen(self) -> f64 {
                self.value()
            }
            /// No layout has a trained tensor of this type.
            fn narrow(_: f64) -> Option<Self> {
                None
            }
        }
    )*};
}

read_only!(F8E4m3: E4m3, F8E5m2: E5m2);
