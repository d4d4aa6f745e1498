package main

import (
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
)

func runFranz(j job) {
	ctx := context.Background()
	options := []kgo.Opt{
		kgo.SeedBrokers(j.bootstrap),
		kgo.SASL(plain.Auth{User: j.user, Pass: j.password}.AsMechanism()),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.RecordRetries(3),
	}
	if j.step == "consume" {
		options = append(options, kgo.ConsumerGroup(j.topic), kgo.ConsumeTopics(j.topic))
	}
	client := must(kgo.NewClient(options...))
	defer client.Close()
	check(client.Ping(ctx))
	switch j.step {
	case "create":
		must(kadm.NewClient(client).CreateTopic(ctx, 1, 1, nil, j.topic))
	case "produce":
		for n := range j.count {
			record := &kgo.Record{Topic: j.topic, Partition: int32(n % 3), Value: []byte("x")}
			check(client.ProduceSync(ctx, record).FirstErr())
			fmt.Println(record.Partition, record.Offset)
		}
	default:
		for j.count > 0 {
			client.PollFetches(ctx).EachRecord(func(record *kgo.Record) {
				fmt.Println(record.Partition, record.Offset)
				j.count--
			})
		}
	}
}
