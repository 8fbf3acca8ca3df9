package main

import (
	"bufio"
	"fmt"
	"os"
)

var block = make([]byte, 65536)

//go:noinline
func scanFile(file *os.File) {
	for offset := int64(0); ; offset += int64(len(block)) {
		if _, err := file.ReadAt(block, offset); err != nil {
			return
		}
	}
}

func main() {
	file, err := os.Open("data")
	if err != nil {
		panic(err)
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		scanFile(file)
		fmt.Println("pass")
	}
}
