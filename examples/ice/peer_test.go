package ice

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/stun/v4"
)

type offer struct {
	User, Password string
	Candidates     []string
}

// runPeer knows nothing of the lab. It prints its offer, reads the other's, exchanges
// datagrams with it, and prints the pair of candidates that it uses.
func runPeer(controls bool) error {
	turn := &stun.URI{
		Scheme:   stun.SchemeTypeTURN,
		Host:     "turn",
		Port:     3478,
		Proto:    stun.ProtoTypeUDP,
		Username: "user",
		Password: "secret",
	}
	agent, err := ice.NewAgentWithOptions(
		ice.WithUrls([]*stun.URI{{Scheme: stun.SchemeTypeSTUN, Host: turn.Host, Port: turn.Port, Proto: turn.Proto}, turn}),
		ice.WithNetworkTypes([]ice.NetworkType{ice.NetworkTypeUDP4}), ice.WithMulticastDNSMode(ice.MulticastDNSModeDisabled),
		// A busy machine must not be the reason for a relay.
		ice.WithRelayAcceptanceMinWait(5*time.Second), ice.WithMaxBindingRequests(100))
	if err != nil {
		return err
	}
	defer func() { _ = agent.Close() }()
	var own, other offer
	if own, err = gather(agent); err == nil {
		err = errors.Join(json.NewEncoder(os.Stdout).Encode(own), json.NewDecoder(os.Stdin).Decode(&other))
	}
	for _, text := range other.Candidates {
		candidate, parseErr := ice.UnmarshalCandidate(text)
		err = errors.Join(err, parseErr, agent.AddRemoteCandidate(candidate))
	}
	if err != nil {
		return err
	}
	connect := agent.Accept
	if controls {
		connect = agent.Dial
	}
	conn, err := connect(context.Background(), other.User, other.Password)
	if err != nil {
		return err
	}
	go func() {
		for range time.Tick(50 * time.Millisecond) {
			_, _ = conn.Write([]byte("hello"))
		}
	}()
	if _, err := conn.Read(make([]byte, 100)); err != nil {
		return err
	}
	pair, err := agent.GetSelectedCandidatePair()
	if err != nil {
		return err
	}
	fmt.Println(pair.Local.Type(), "to", pair.Remote.Type())
	_, err = io.Copy(io.Discard, os.Stdin) // the other may still need it
	return err
}

func gather(agent *ice.Agent) (own offer, err error) {
	done := make(chan struct{})
	own.User, own.Password, err = agent.GetLocalUserCredentials()
	err = errors.Join(err, agent.OnCandidate(func(c ice.Candidate) {
		if c == nil {
			close(done)
		} else {
			own.Candidates = append(own.Candidates, c.Marshal())
		}
	}), agent.GatherCandidates())
	if err == nil {
		<-done
	}
	return own, err
}
