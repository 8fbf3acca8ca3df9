//! One step up a copied stack, noting which of its words the step depended on.

use gimli::{CfaRule, EvaluationResult, Location, RegisterRule, UnwindExpression, Value};

use super::arch::{FRAME_POINTER, HOST, IS_ARM64, PROGRAM_COUNTER, REGISTERS, STACK_POINTER};
use super::table::{Row, Table};
use crate::events::StackFailure;

const WORD: u64 = 8;
const MAX_EXPRESSION_STEPS: u32 = 64;

/// The words that decided an unwinding. A stack with the same words there is the same stack.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Witness {
    /// Offsets from the stack pointer, in words.
    pub slots: Vec<u32>,
    pub uses_frame_pointer: bool,
    pub uses_link: bool,
    /// Something off the stack decided it too.
    pub is_partial: bool,
}

#[derive(Clone, Copy)]
enum Register {
    /// As it was when the thread entered the kernel.
    Live(u64),
    /// Saved on the stack at this address.
    Saved(u64),
    Computed(u64),
    Undefined,
}

pub struct Cursor<'a> {
    registers: [Register; REGISTERS],
    /// On arm64 a frame may go on above its frame pointer, so a step by that gives only a floor.
    is_stack_pointer_a_floor: bool,
    base: u64,
    stack: &'a [u8],
    pub witness: Witness,
}

impl<'a> Cursor<'a> {
    pub fn new(registers: &[u64; REGISTERS], stack: &'a [u8]) -> Self {
        let (base, registers) = (registers[STACK_POINTER], registers.map(Register::Live));
        let witness = Witness::default();
        Self { registers, is_stack_pointer_a_floor: false, base, stack, witness }
    }

    /// A word of the stack, without depending on it.
    pub fn peek(&self, address: u64) -> Option<u64> {
        let offset = usize::try_from(address.checked_sub(self.base)?).ok()?;
        Some(u64::from_ne_bytes(*self.stack.get(offset..)?.first_chunk()?))
    }

    /// A register, without depending on it.
    pub fn peek_register(&self, number: usize) -> Option<u64> {
        match *self.registers.get(number)? {
            Register::Live(value) | Register::Computed(value) => Some(value),
            Register::Saved(address) => self.peek(address),
            Register::Undefined => None,
        }
    }

    pub fn register(&mut self, number: usize) -> Result<u64, StackFailure> {
        match *self.registers.get(number).ok_or(StackFailure::NoUnwindInfo)? {
            Register::Live(value) => {
                self.witness.uses_frame_pointer |= number == FRAME_POINTER;
                Ok(value)
            }
            Register::Computed(value) => Ok(value),
            Register::Saved(address) => self.read(address),
            Register::Undefined => Err(StackFailure::NoUnwindInfo),
        }
    }

    /// Moves to the caller by the unwind table. False means that there is no caller.
    pub fn step(&mut self, table: &Table, row: &Row) -> Result<bool, StackFailure> {
        let saved_frame_pointer = row.registers.iter().find(|(number, _)| *number == FRAME_POINTER);
        let frame = match &row.frame_address {
            _ if std::mem::take(&mut self.is_stack_pointer_a_floor)
                && let Some((_, RegisterRule::Offset(offset))) = saved_frame_pointer =>
            {
                self.register(FRAME_POINTER)?.wrapping_sub_signed(*offset)
            }
            CfaRule::RegisterAndOffset { register, offset } => {
                self.register(register.0.into())?.wrapping_add_signed(*offset)
            }
            CfaRule::Expression(expression) => self.evaluate(table, row, expression, None)?,
        };
        let stack_pointer = self.register(STACK_POINTER)?;
        let mut caller = self.registers;
        caller[STACK_POINTER] = Register::Computed(frame);
        caller[PROGRAM_COUNTER] = Register::Undefined;
        let at = |offset: &i64| frame.wrapping_add_signed(*offset);
        for (number, rule) in &row.registers {
            caller[*number] = match rule {
                RegisterRule::SameValue => self.registers[*number],
                // An epilogue has popped it already, though its table may not say so.
                RegisterRule::Offset(by) if at(by) < stack_pointer => self.registers[*number],
                RegisterRule::Offset(by) => Register::Saved(at(by)),
                RegisterRule::ValOffset(by) => Register::Computed(at(by)),
                RegisterRule::Register(other) => {
                    self.registers.get(usize::from(other.0)).copied().unwrap_or(Register::Undefined)
                }
                RegisterRule::Expression(expression) => {
                    Register::Saved(self.evaluate(table, row, expression, Some(frame))?)
                }
                RegisterRule::ValExpression(expression) => {
                    Register::Computed(self.evaluate(table, row, expression, Some(frame))?)
                }
                _ => Register::Undefined,
            };
        }
        self.registers = caller;
        if let Some(link) = HOST.link {
            self.return_by(link);
        }
        let has_caller = !matches!(self.registers[PROGRAM_COUNTER], Register::Undefined);
        if has_caller && frame < stack_pointer && !row.is_signal_frame {
            return Err(StackFailure::NoUnwindInfo);
        }
        Ok(has_caller)
    }

    /// Where the innermost function would return to, if it has made no frame.
    pub fn peek_leaf_return(&self) -> Option<u64> {
        match HOST.link {
            Some(link) => self.peek_register(link),
            None => self.peek(self.base),
        }
    }

    /// Moves there.
    pub fn return_from_leaf(&mut self) {
        match HOST.link {
            Some(link) => self.return_by(link),
            None => self.return_through(self.base),
        }
    }

    fn return_by(&mut self, link: usize) {
        let address = std::mem::replace(&mut self.registers[link], Register::Undefined);
        self.witness.uses_link |= matches!(address, Register::Live(_));
        self.registers[PROGRAM_COUNTER] = address;
    }

    /// Moves to the caller by the frame pointer.
    pub fn step_by_frame_pointer(&mut self) -> Result<(), StackFailure> {
        let frame = self.register(FRAME_POINTER)?;
        self.registers[FRAME_POINTER] = Register::Saved(frame);
        self.return_through(frame.wrapping_add(WORD));
        self.is_stack_pointer_a_floor = IS_ARM64;
        Ok(())
    }

    /// Moves to the caller whose return address lies at `slot`.
    pub fn return_through(&mut self, slot: u64) {
        self.registers[PROGRAM_COUNTER] = Register::Saved(slot);
        self.registers[STACK_POINTER] = Register::Computed(slot.wrapping_add(WORD));
    }

    /// Moves to the caller of a frame that has this many bytes, and ends with the caller's frame
    /// pointer and return address.
    pub fn step_over(&mut self, bytes: u64) -> Result<(), StackFailure> {
        let slot = self.register(STACK_POINTER)?.wrapping_add(bytes).wrapping_sub(WORD);
        self.registers[FRAME_POINTER] = Register::Saved(slot.wrapping_sub(WORD));
        self.return_through(slot);
        Ok(())
    }

    /// Says that there is no caller.
    pub fn finish(&mut self) {
        self.registers[PROGRAM_COUNTER] = Register::Computed(0);
    }

    /// Says that the stack pointer is really the word at this address.
    pub fn find_stack_pointer_at(&mut self, address: u64) {
        self.registers[STACK_POINTER] = Register::Saved(address);
        self.is_stack_pointer_a_floor = false;
    }

    /// A word of the stack, on which the unwinding now depends.
    pub fn read(&mut self, address: u64) -> Result<u64, StackFailure> {
        let word = self.peek(address).ok_or(StackFailure::TooDeep)?;
        let slot = ((address - self.base) / WORD) as u32;
        if self.witness.slots.last() != Some(&slot) {
            self.witness.slots.push(slot);
        }
        Ok(word)
    }

    /// PLT stubs, signal frames and realigned stacks describe themselves with expressions.
    fn evaluate(
        &mut self,
        table: &Table,
        row: &Row,
        expression: &UnwindExpression<usize>,
        frame: Option<u64>,
    ) -> Result<u64, StackFailure> {
        const MALFORMED: StackFailure = StackFailure::NoUnwindInfo;
        let mut evaluation =
            table.expression(expression).ok_or(MALFORMED)?.evaluation(row.encoding);
        evaluation.set_max_iterations(MAX_EXPRESSION_STEPS);
        if let Some(frame) = frame {
            evaluation.set_initial_value(frame);
        }
        let mut state = evaluation.evaluate();
        loop {
            state = match state.map_err(|_| MALFORMED)? {
                EvaluationResult::Complete => break,
                EvaluationResult::RequiresMemory { address, .. } => {
                    evaluation.resume_with_memory(Value::Generic(self.read(address)?))
                }
                EvaluationResult::RequiresRegister { register, .. } => evaluation
                    .resume_with_register(Value::Generic(self.register(register.0.into())?)),
                _ => return Err(MALFORMED),
            };
        }
        match evaluation.as_result().first().map(|piece| &piece.location) {
            Some(Location::Address { address }) => Ok(*address),
            _ => Err(MALFORMED),
        }
    }
}
