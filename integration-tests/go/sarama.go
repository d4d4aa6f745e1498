package main

import (
	"context"
	"fmt"

	"github.com/IBM/sarama"
)

func runSarama(j job) {
	brokers, config := []string{j.bootstrap}, sarama.NewConfig()
	config.Net.SASL.Enable, config.Net.SASL.User, config.Net.SASL.Password = true, j.user, j.password
	config.Producer.Return.Successes, config.Producer.Partitioner = true, sarama.NewManualPartitioner
	config.Consumer.Offsets.Initial = sarama.OffsetOldest
	switch j.step {
	case "create":
		detail := &sarama.TopicDetail{NumPartitions: 1, ReplicationFactor: 1}
		check(must(sarama.NewClusterAdmin(brokers, config)).CreateTopic(j.topic, detail, false))
	case "produce":
		producer := must(sarama.NewSyncProducer(brokers, config))
		for n := range j.count {
			record := &sarama.ProducerMessage{Topic: j.topic, Partition: int32(n % 3), Value: sarama.StringEncoder("x")}
			partition, offset, err := producer.SendMessage(record)
			check(err)
			fmt.Println(partition, offset)
		}
	default:
		group, records := must(sarama.NewConsumerGroup(brokers, j.topic, config)), make(member)
		go func() { check(group.Consume(context.Background(), []string{j.topic}, records)) }()
		for range j.count {
			record := <-records
			fmt.Println(record.Partition, record.Offset)
		}
	}
}

type member chan *sarama.ConsumerMessage

func (member) Setup(sarama.ConsumerGroupSession) error   { return nil }
func (member) Cleanup(sarama.ConsumerGroupSession) error { return nil }

func (m member) ConsumeClaim(_ sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
	for record := range claim.Messages() {
		m <- record
	}
	return nil
}
