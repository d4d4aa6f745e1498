// Usage: driver CLIENT ARGUMENTS... tests/it/clients.rs says what a driver does.
package main

import (
	"log"
	"os"
	"strconv"
)

type job struct {
	step, bootstrap, user, password, topic string
	count                                  int
}

func main() {
	a := os.Args
	clients := map[string]func(job){"franz-go": runFranz, "sarama": runSarama}
	clients[a[1]](job{a[2], a[3], a[4], a[5], a[6], must(strconv.Atoi(a[7]))})
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
