//! Where in the program each call was made.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use framehop::{
    CacheNative, ExplicitModuleSectionInfo, MayAllocateDuringUnwind, Module, Unwinder,
    UnwinderNative,
};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Endianness, Object, ObjectSection, ObjectSymbol, ReadCache};

use super::arch::Registers;
use super::known_stacks::{KnownStacks, Place, Word};
use super::python::{Interpreter, KnownLines, Line};
use super::symbols;
use super::sys::Tid;

const FRAMES_MAX: usize = 24;
/// How much of a stack is read at once.
const WINDOW_BYTES: usize = 8 << 10;
/// Code that a program has generated is in no file. Each this much of it is asked about once.
const REGION_BYTES: u64 = 1 << 20;

/// It is the same for one stack in every recording of a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StackId(pub Option<u32>);

impl StackId {
    /// Of what no call did, such as a store to a mapped file.
    pub(super) const NONE: Self = Self(None);
}

/// An address in a binary, as the linker gave it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Frame {
    binary: usize,
    address: u64,
}

/// Each has its innermost first.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Stack {
    frames: Vec<Frame>,
    python_lines: Vec<Line>,
}

/// A stack as far as its binaries tell.
struct Unwound {
    frames: Vec<Frame>,
    /// In a process that has no interpreter of Python, nothing else decides its id.
    id: StackId,
}

/// What the unwinder has found.
#[derive(Default)]
struct Walk {
    frames: Vec<Frame>,
    /// `None` if one of them was not on the stack, but in a register.
    return_addresses: Option<Vec<Word>>,
    /// The address that is in no known binary, if the walk ended at one.
    stranger: Option<u64>,
}

/// A program or a library. It is held open, since it may be in the folder.
pub(super) struct Binary {
    pub path: PathBuf,
    pub file: File,
    /// The address of its code, less its offset in the file.
    code_shift: u64,
    /// If it is an interpreter of Python, the addresses of its state and of its version.
    python: Option<[u64; 2]>,
    tables: ExplicitModuleSectionInfo<Arc<[u8]>>,
}

/// The code in one thread's memory.
#[derive(Default)]
struct Space {
    /// With the binary, and how far that has been moved.
    code: Vec<(Range<u64>, usize, u64)>,
    unwinder: UnwinderNative<Arc<[u8]>, MayAllocateDuringUnwind>,
    python: Option<Interpreter>,
    known_lines: KnownLines,
    known_stacks: KnownStacks<Unwound>,
    asked_regions: HashSet<u64>,
}

#[derive(Default)]
pub struct Stacks {
    binaries: Vec<Binary>,
    binary_indexes: HashMap<(PathBuf, u64), Option<usize>>,
    spaces: HashMap<Tid, Space>,
    cache: Option<Box<CacheNative<MayAllocateDuringUnwind>>>,
    all: HashMap<StackId, Stack>,
    ids: HashMap<Stack, StackId>,
}

impl Stacks {
    /// The functions of the program itself, innermost first, as far as its binaries tell.
    pub fn describe(&self, id: StackId) -> Vec<String> {
        let Stack {
            frames,
            python_lines,
        } = self.all.get(&id).cloned().unwrap_or_default();
        if !python_lines.is_empty() {
            return python_lines
                .iter()
                .take(symbols::FRAMES_SHOWN_MAX)
                .map(Line::describe)
                .collect();
        }
        symbols::describe(
            frames
                .iter()
                .map(|it| (&self.binaries[it.binary], it.address)),
        )
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.spaces.remove(&tid);
    }

    pub(super) fn capture(&mut self, tid: Tid, registers: &Registers) -> StackId {
        let (instruction, start) = registers.for_unwinding();
        let place = Place {
            instruction,
            stack_pointer: start.sp(),
        };
        let space = self.spaces.entry(tid).or_default();
        match (space.known_stacks.find(tid, place), space.python) {
            (Some(known), None) => return known.id,
            (Some(known), Some(python)) => {
                let (frames, python_lines) = (
                    known.frames.clone(),
                    python.lines(tid, &mut space.known_lines),
                );
                return self.id_of(Stack {
                    frames,
                    python_lines,
                });
            }
            (None, _) => {}
        }
        let mut space = self.spaces.remove(&tid).unwrap_or_default();
        let Walk {
            frames,
            return_addresses,
            ..
        } = loop {
            let walk = self.unwind(&space, tid, registers);
            // It may be in a library that has been loaded since.
            if !(walk.stranger)
                .is_some_and(|address| space.asked_regions.insert(address / REGION_BYTES))
            {
                break walk;
            }
            self.survey(&mut space, tid);
        };
        let python_lines = space
            .python
            .map(|it| it.lines(tid, &mut space.known_lines))
            .unwrap_or_default();
        let id = self.id_of(Stack {
            frames: frames.clone(),
            python_lines,
        });
        if let Some(words) = return_addresses {
            space
                .known_stacks
                .note(place, words, Unwound { frames, id });
        }
        self.spaces.insert(tid, space);
        id
    }

    fn id_of(&mut self, stack: Stack) -> StackId {
        *self.ids.entry(stack).or_insert_with_key(|stack| {
            let mut hash = DefaultHasher::new();
            stack.python_lines.hash(&mut hash);
            (stack.frames.iter()).for_each(|it| {
                (self.binaries[it.binary].path.file_name(), it.address).hash(&mut hash)
            });
            let id = StackId(Some(hash.finish() as u32));
            self.all.insert(id, stack.clone());
            id
        })
    }

    /// It goes as far as the first address that is in no known binary.
    fn unwind(&mut self, space: &Space, tid: Tid, registers: &Registers) -> Walk {
        let words_read = RefCell::new(Vec::new());
        let (mut window, mut held) = ([0; WINDOW_BYTES], 0..0);
        let mut read = |address: u64| {
            if !held.contains(&address) || held.end - address < 8 {
                held =
                    address..address.saturating_add(tid.read_memory(address, &mut window) as u64);
            }
            let word = window[(address - held.start) as usize..(held.end - held.start) as usize]
                .first_chunk();
            let value = word.copied().map(u64::from_ne_bytes).ok_or(())?;
            words_read.borrow_mut().push(Word { address, value });
            Ok(value)
        };
        let ((address, start), cache) = (
            registers.for_unwinding(),
            self.cache.get_or_insert_default(),
        );
        let mut frames = space.unwinder.iter_frames(address, start, cache, &mut read);
        let mut walk = Walk {
            return_addresses: Some(Vec::new()),
            ..Walk::default()
        };
        while walk.frames.len() < FRAMES_MAX
            && let Ok(Some(frame)) = frames.next()
        {
            if frame.is_return_address() {
                let word = words_read
                    .take()
                    .into_iter()
                    .rfind(|it| it.value == frame.address());
                walk.return_addresses =
                    (walk.return_addresses.zip(word)).map(|(mut words, word)| {
                        words.push(word);
                        words
                    });
            }
            let address = frame.address_for_lookup();
            let Some((_, binary, bias)) = space.code.iter().find(|it| it.0.contains(&address))
            else {
                walk.stranger = Some(address);
                break;
            };
            walk.frames.push(Frame {
                binary: *binary,
                address: address.wrapping_sub(*bias),
            });
        }
        walk
    }

    fn survey(&mut self, space: &mut Space, tid: Tid) {
        (space.code, space.unwinder, space.known_stacks) = Default::default();
        for mapping in tid.mappings().into_iter().filter(|it| it.is_code) {
            let known = self.binary_indexes.entry((mapping.path, mapping.inode));
            let index = known.or_insert_with_key(|(path, _)| {
                self.binaries.push(Binary::open(path)?);
                Some(self.binaries.len() - 1)
            });
            let Some(index) = *index else { continue };
            let (binary, addresses) = (&self.binaries[index], mapping.addresses);
            let bias = addresses
                .start
                .wrapping_sub(mapping.offset.wrapping_add(binary.code_shift));
            let module = Module::new(
                String::new(),
                addresses.clone(),
                bias,
                binary.tables.clone(),
            );
            space.unwinder.add_module(module);
            let python = binary
                .python
                .and_then(|it| Interpreter::at(tid, it.map(|it| it.wrapping_add(bias))));
            space.python = space.python.or(python);
            space.code.push((addresses, index, bias));
        }
    }
}

impl Binary {
    fn open(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let cache = ReadCache::new(&file);
        let elf = ElfFile64::<Endianness, _>::parse(&cache).ok()?;
        let order = elf.endian();
        let code = elf.elf_program_headers().iter().find(|segment| {
            segment.p_type(order) == object::elf::PT_LOAD
                && segment.p_flags(order) & object::elf::PF_X != 0
        })?;
        let span = |name| {
            elf.section_by_name(name)
                .map(|it| it.address()..it.address() + it.size())
        };
        let data = |name| Some(elf.section_by_name(name)?.data().ok()?.into());
        // Go has no such tables, and keeps frame pointers, which the unwinder falls back on.
        let tables = ExplicitModuleSectionInfo {
            text_svma: span(".text"),
            got_svma: span(".got"),
            eh_frame_svma: span(".eh_frame"),
            eh_frame: data(".eh_frame"),
            eh_frame_hdr_svma: span(".eh_frame_hdr"),
            eh_frame_hdr: data(".eh_frame_hdr"),
            ..Default::default()
        };
        let code_shift = code.p_vaddr(order).wrapping_sub(code.p_offset(order));
        let symbol = |name| {
            elf.dynamic_symbols()
                .find(|it| it.name() == Ok(name) && !it.is_undefined())
                .map(|it| it.address())
        };
        let is_python = path
            .file_name()
            .is_some_and(|it| it.to_string_lossy().contains("python"));
        let python = is_python
            .then(|| Some([symbol("_PyRuntime")?, symbol("Py_Version")?]))
            .flatten();
        drop(elf);
        drop(cache);
        Some(Self {
            path: path.to_owned(),
            file,
            code_shift,
            python,
            tables,
        })
    }
}
