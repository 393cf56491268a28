//! The two ways to keep a value: behind an [`Arc`], or in the leaf itself.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::leaf::Raw;
use crate::reclaim::{Garbage, Reclaiming};

/// How a [`Trie`](super::Trie) keeps its values: [`Shared`] or [`Inline`]. It is sealed.
pub trait Form: Codec {
    /// What is inserted.
    type Value;
    /// What a [`Pinned`](super::Pinned) tree lends out.
    type Ref<'g>: Copy;
    /// What the tree itself hands out.
    type Owned;

    #[doc(hidden)]
    fn encode(value: Self::Value) -> Raw;

    /// # Safety
    /// `raw` came from `encode`, and is not disposed of during `'g`.
    #[doc(hidden)]
    unsafe fn lend<'g>(raw: Raw) -> Self::Ref<'g>;

    /// # Safety
    /// `raw` came from `encode`, and is not disposed of during the call.
    #[doc(hidden)]
    unsafe fn share(raw: Raw) -> Self::Owned;
}

/// The part of a form that only this crate can name.
pub trait Codec: 'static {
    /// Whether a value is the address of an object.
    const IS_POINTER: bool;

    /// # Safety
    /// `raw` came from `encode`, no thread is reading it, and nothing else will dispose of it.
    unsafe fn dispose(raw: Raw);

    /// # Safety
    /// `raw` came from `encode`, is out of the tree, and nothing else will dispose of it.
    unsafe fn retire<T: Reclaiming>(raw: Raw, pin: &T::Pin<'_>);
}

/// The form of a [`MassTree`](super::MassTree): any value, behind an [`Arc`].
#[derive(Debug)]
pub struct Shared<V>(PhantomData<fn(V) -> V>);

impl<V: Send + Sync + 'static> Form for Shared<V> {
    type Value = V;
    type Ref<'g> = &'g V;
    type Owned = Arc<V>;

    #[inline]
    fn encode(value: V) -> Raw {
        Raw(Arc::into_raw(Arc::new(value)).cast_mut().cast())
    }

    #[inline(always)]
    unsafe fn lend<'g>(raw: Raw) -> &'g V {
        // SAFETY: The tree's count keeps it alive.
        unsafe { &*raw.0.cast() }
    }

    #[inline]
    unsafe fn share(raw: Raw) -> Arc<V> {
        // SAFETY: The tree's count keeps it alive until this one is added.
        unsafe {
            Arc::increment_strong_count(raw.0.cast::<V>());
            Arc::from_raw(raw.0.cast())
        }
    }
}

impl<V: Send + Sync + 'static> Codec for Shared<V> {
    const IS_POINTER: bool = true;

    unsafe fn dispose(raw: Raw) {
        // SAFETY: This gives up the tree's count.
        drop(unsafe { Arc::<V>::from_raw(raw.0.cast()) });
    }

    #[inline]
    unsafe fn retire<T: Reclaiming>(raw: Raw, pin: &T::Pin<'_>) {
        // SAFETY: An `Arc` is not null.
        let address = unsafe { NonNull::new_unchecked(raw.0) };
        T::retire(pin, Count::<V>(address.cast()));
    }
}

/// Owns the count that the tree had in an `Arc<V>`.
pub struct Count<V>(NonNull<V>);

// SAFETY: It is an `Arc<V>`.
unsafe impl<V: Send + Sync> Send for Count<V> {}

impl<V: Send + Sync + 'static> Garbage for Count<V> {
    fn address(&self) -> NonNull<()> {
        self.0.cast()
    }

    unsafe fn from_address(address: NonNull<()>) -> Self {
        Self(address.cast())
    }
}

impl<V> Drop for Count<V> {
    fn drop(&mut self) {
        // SAFETY: It came from `Arc::into_raw`, and this owns the count.
        drop(unsafe { Arc::from_raw(self.0.as_ptr()) });
    }
}

/// The form of a [`MassTreeIndex`](super::MassTreeIndex): a small value, in the leaf itself.
#[derive(Debug)]
pub struct Inline<V>(PhantomData<fn(V) -> V>);

/// A value that fits in a machine word, such as an integer or a newtype of one.
pub trait InlineValue: Copy + 'static {
    /// The value as a word.
    fn to_word(self) -> usize;

    /// The value that gave `word`.
    fn from_word(word: usize) -> Self;
}

impl<V: InlineValue> Form for Inline<V> {
    type Value = V;
    type Ref<'g> = V;
    type Owned = V;

    #[inline(always)]
    fn encode(value: V) -> Raw {
        Raw(ptr::without_provenance_mut(value.to_word()))
    }

    #[inline(always)]
    unsafe fn lend<'g>(raw: Raw) -> Self::Ref<'g> {
        V::from_word(raw.0.addr())
    }

    #[inline(always)]
    unsafe fn share(raw: Raw) -> V {
        V::from_word(raw.0.addr())
    }
}

impl<V: InlineValue> Codec for Inline<V> {
    const IS_POINTER: bool = false;

    unsafe fn dispose(_: Raw) {}

    #[inline(always)]
    unsafe fn retire<T: Reclaiming>(_: Raw, _: &T::Pin<'_>) {}
}

macro_rules! inline_values {
    ($($type:ty),* => |$value:pat_param| $to:expr, |$word:pat_param| $from:expr) => {$(
        impl InlineValue for $type {
            #[inline(always)]
            fn to_word(self) -> usize {
                let $value = self;
                $to
            }

            #[inline(always)]
            fn from_word($word: usize) -> Self {
                $from
            }
        }
    )*};
}

inline_values!(u8, u16, u32, i8, i16, i32, isize => |value| value as usize, |word| word as Self);
inline_values!(usize => |value| value, |word| word);
inline_values!(f32 => |value| value.to_bits() as usize, |word| Self::from_bits(word as u32));
inline_values!(bool => |value| value.into(), |word| word != 0);
inline_values!(char => |value| value as usize, |word| Self::from_u32(word as u32).unwrap_or_default());
inline_values!(() => |()| 0, |_| {});
#[cfg(target_pointer_width = "64")]
inline_values!(u64, i64 => |value| value as usize, |word| word as Self);
#[cfg(target_pointer_width = "64")]
inline_values!(f64 => |value| value.to_bits() as usize, |word| Self::from_bits(word as u64));
