//! A mutant, and the source in which each of many can be switched on.

use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Mutant {
    /// Its file, function, code and change. It has no line, so it outlasts edits elsewhere.
    pub name: String,
    /// Under `engine/src`.
    pub file: String,
    pub line: usize,
    pub span: Range<usize>,
    pub change: Change,
}

#[derive(Clone, Debug)]
pub enum Change {
    /// A condition, or one side of `&&` or `||`, always has this value.
    Force(bool),
    Negate,
    /// A comparison, whose operator is here, gives the other answer for equal operands.
    Boundary(Range<usize>),
    /// An expression is this one instead.
    Replace(String),
    /// A statement that is a call or an assignment is left out.
    Delete,
    /// A function's body is this value.
    Return(String),
}

/// The text that goes before a mutant's span, and after it. `on` is evaluated as late as it can be,
/// so that a Plan which never evaluates it need not be run.
fn wrapping(change: &Change, number: usize, source: &str) -> (String, String) {
    let on = format!("crate::mutant::on({number})");
    match change {
        Change::Force(true) => ("((".into(), format!(") || {on})")),
        Change::Force(false) => ("((".into(), format!(") && !{on})")),
        Change::Negate => ("((".into(), format!(") != {on})")),
        Change::Boundary(operator) => {
            let operator = &source[operator.clone()];
            let arm = format!("(l, r) => (*l {operator} *r) != (*l == *r && {on})");
            ("(match (&(".into(), format!(")) {{ {arm} }})"))
        }
        Change::Replace(other) => (format!("(if {on} {{ {other} }} else {{ "), " })".into()),
        Change::Delete => (format!("if !{on} {{ "), " }".into()),
        Change::Return(value) => (format!("{{ if {on} {{ return {value}; }} "), " }".into()),
    }
}

/// `source` with the numbered `mutants`, which are in the order found, and where each now is.
pub fn weave(source: &str, mutants: &[(usize, &Mutant)]) -> (String, Vec<Range<usize>>) {
    // At one offset, inner mutants close first and outer ones open first.
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Edit {
        Close(std::cmp::Reverse<usize>),
        Operator { end: usize },
        Open(usize),
    }
    let mut edits = Vec::new();
    for (index, (number, mutant)) in mutants.iter().enumerate() {
        let (before, after) = wrapping(&mutant.change, *number, source);
        let close = Edit::Close(std::cmp::Reverse(index));
        edits.push((mutant.span.start, Edit::Open(index), before));
        edits.push((mutant.span.end, close, after));
        if let Change::Boundary(Range { start, end }) = mutant.change {
            edits.push((start, Edit::Operator { end }, "), &(".into()));
        }
    }
    edits.sort();
    let (mut woven, mut copied, mut spans) = (String::new(), 0, vec![0..0; mutants.len()]);
    for (offset, edit, text) in edits {
        woven += &source[copied..offset];
        copied = offset;
        match edit {
            Edit::Open(index) => spans[index].start = woven.len(),
            Edit::Operator { end } => copied = end,
            Edit::Close(index) => spans[index.0].end = woven.len() + text.len(),
        }
        woven += &text;
    }
    (woven + &source[copied..], spans)
}
