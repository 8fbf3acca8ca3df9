// Faults on a mapped file from many goroutines, whose small stacks lie side by side, and checks
// those stacks until SIGTERM.
package main

import (
	"fmt"
	"math/rand"
	"os"
	"os/signal"
	"runtime"
	"syscall"
)

//go:noinline
func touch(data []byte, mark *[64]int) byte {
	runtime.Gosched()
	return data[rand.Intn(len(data))] + byte(mark[0])
}

func check(data []byte, number int) {
	var mark [64]int
	for index := range mark {
		mark[index] = number + index
	}
	for {
		touch(data, &mark)
		for index, value := range mark {
			if value != number+index {
				panic("a stack was overwritten")
			}
		}
	}
}

func main() {
	file, _ := os.Open(os.Args[1])
	status, _ := file.Stat()
	data, err := syscall.Mmap(int(file.Fd()), 0, int(status.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		panic(err)
	}
	ending := make(chan os.Signal, 1)
	signal.Notify(ending, syscall.SIGTERM)
	for number := 0; number < 500; number++ {
		go check(data, number)
	}
	fmt.Println("ready")
	<-ending
}
