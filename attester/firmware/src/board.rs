//! All that depends on the LM3S6965, and all that is unsafe.
#![allow(unsafe_code)]

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::panic::PanicInfo;

use avow_transport::Instant;
use cortex_m::interrupt::{self, Mutex};
use cortex_m::peripheral::syst::SystClkSource;
use cortex_m::peripheral::{SCB, SYST};
use cortex_m_rt::{ExceptionFrame, exception};
use embedded_alloc::LlffHeap;

const HEAP_SIZE: usize = 3712;
/// The internal oscillator, which runs after a reset.
const CLOCK_HZ: u32 = 12_000_000;
const BAUD: u32 = 115_200;

const CLOCK_GATES_1: usize = 0x400f_e104;
const CLOCK_GATES_2: usize = 0x400f_e108;
const PORT_A_FUNCTION: usize = 0x4000_4420;
const PORT_A_ENABLE: usize = 0x4000_451c;
const UART_DATA: usize = 0x4000_c000;
const UART_FLAGS: usize = 0x4000_c018;
const UART_DIVISOR: usize = 0x4000_c024;
const UART_FRACTION: usize = 0x4000_c028;
const UART_LINE: usize = 0x4000_c02c;
const UART_CONTROL: usize = 0x4000_c030;
const NOTHING_RECEIVED: u32 = 1 << 4;
const NO_ROOM_TO_SEND: u32 = 1 << 5;
const EIGHT_BITS_WITH_FIFO: u32 = 0x70;
const SEND_AND_RECEIVE: u32 = 0x301;

#[global_allocator]
static HEAP: LlffHeap = LlffHeap::empty();
static mut HEAP_MEMORY: [MaybeUninit<u8>; HEAP_SIZE] = [MaybeUninit::uninit(); HEAP_SIZE];
static MILLISECONDS: Mutex<Cell<u64>> = Mutex::new(Cell::new(0));

// From memory.x.
unsafe extern "C" {
    static _measured_start: [u8; 0];
    static _measured_end: [u8; 0];
    safe static _key_page: [u8; 1024];
}

fn read(register: usize) -> u32 {
    // SAFETY: this module passes only its own constants, which are registers of this chip.
    unsafe { (register as *const u32).read_volatile() }
}

fn write(register: usize, value: u32) {
    // SAFETY: as for `read`.
    unsafe { (register as *mut u32).write_volatile(value) }
}

/// There is one, so holding it means that the chip is set up.
pub struct Board(());

impl Board {
    pub fn take() -> Option<Self> {
        let mut timer = cortex_m::Peripherals::take()?.SYST;
        // SAFETY: the line above lets this run once, and nothing else uses that memory.
        unsafe { HEAP.init(&raw mut HEAP_MEMORY as usize, HEAP_SIZE) };
        timer.set_clock_source(SystClkSource::Core);
        timer.set_reload(CLOCK_HZ / 1000 - 1);
        timer.enable_interrupt();
        timer.enable_counter();

        write(CLOCK_GATES_1, read(CLOCK_GATES_1) | 1);
        write(CLOCK_GATES_2, read(CLOCK_GATES_2) | 1);
        // The UART and its pins need three cycles to wake.
        cortex_m::asm::delay(8);
        let sixty_fourths = (CLOCK_HZ * 4 + BAUD / 2) / BAUD;
        write(PORT_A_FUNCTION, 0b11);
        write(PORT_A_ENABLE, 0b11);
        write(UART_DIVISOR, sixty_fourths / 64);
        write(UART_FRACTION, sixty_fourths % 64);
        write(UART_LINE, EIGHT_BITS_WITH_FIFO);
        write(UART_CONTROL, SEND_AND_RECEIVE);
        Some(Self(()))
    }

    pub fn now(&self) -> Instant {
        Instant::from_micros(interrupt::free(|section| MILLISECONDS.borrow(section).get()) * 1000)
    }

    /// Sleeps until a byte has come. Each tick wakes it, before the 16 bytes of the FIFO can fill.
    pub fn await_byte(&self) {
        while read(UART_FLAGS) & NOTHING_RECEIVED != 0 {
            cortex_m::asm::wfi();
        }
    }

    pub fn receive(&self) -> u8 {
        self.await_byte();
        read(UART_DATA) as u8
    }

    pub fn send(&self, byte: u8) {
        while read(UART_FLAGS) & NO_ROOM_TO_SEND != 0 {}
        write(UART_DATA, byte.into());
    }

    /// The chip has no random number generator. This at least differs from boot to boot.
    pub fn jitter(&self) -> u64 {
        self.now().as_micros() << 16 ^ u64::from(SYST::get_current())
    }

    pub fn key_page(&self) -> &'static [u8] {
        &_key_page
    }

    /// The flash as it is now, but for the key. It starts at address 0, where no reference may point.
    pub fn flash(&self) -> impl Iterator<Item = [u8; 64]> {
        let addresses = &raw const _measured_start as usize..&raw const _measured_end as usize;
        // SAFETY: the whole range is flash, and its length is a multiple of 64.
        addresses.step_by(64).map(|address| unsafe { (address as *const [u8; 64]).read_volatile() })
    }
}

#[exception]
fn SysTick() {
    interrupt::free(|section| MILLISECONDS.borrow(section).update(|count| count + 1));
}

#[exception]
unsafe fn HardFault(_: &ExceptionFrame) -> ! {
    SCB::sys_reset()
}

#[panic_handler]
fn restart(_: &PanicInfo<'_>) -> ! {
    SCB::sys_reset()
}
