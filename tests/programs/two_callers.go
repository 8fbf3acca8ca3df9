// Two functions read the file `data` through an inlined helper: one in a loop, and one at random.
//
// It makes a pass for each line of input. Each function prints its own traceback once, as JSON.
// The argument is `read` or `mapped`.
package main

import (
	"bufio"
	"fmt"
	"math/rand"
	"os"
	"runtime"
	"strings"
	"syscall"
)

const size, blocks = 16384, 1024

var (
	file, _ = os.Open("data")
	block   = make([]byte, size)
	tells   bool
)

func tell() {
	addresses := make([]uintptr, 32)
	frames, places := runtime.CallersFrames(addresses[:runtime.Callers(3, addresses)]), []string{}
	for frame, _ := frames.Next(); frame.PC != 0; frame, _ = frames.Next() {
		places = append(places, fmt.Sprintf("[%q,%q,%d]", frame.Function, frame.File, frame.Line))
	}
	fmt.Println("[" + strings.Join(places, ",") + "]")
	tells = false
}

func fetch(offset int64) {
	if tells {
		tell()
	}
	if os.Args[1] == "read" {
		file.ReadAt(block, offset)
		return
	}
	page, _ := syscall.Mmap(int(file.Fd()), offset, 4096, syscall.PROT_READ, syscall.MAP_SHARED)
	block[0] += page[0]
	syscall.Munmap(page)
}

func read(index int) {
	fetch(int64(index) * size)
}

func scan() {
	for index := 0; index < blocks; index++ {
		read(index)
	}
}

func probe() {
	for count := 0; count < blocks; count++ {
		read(rand.Intn(blocks))
	}
}

func main() {
	fmt.Println("ready")
	for pass, lines := 0, bufio.NewScanner(os.Stdin); lines.Scan(); pass++ {
		tells = pass == 0
		scan()
		tells = pass == 0
		probe()
	}
}
