package nat

import (
	"net/netip"

	"qrouter/packet"
)

// Account is what a LAN host's flows have carried, those that have ended too.
type Account struct {
	Host  netip.Addr
	Flows int
	Bytes [packet.NumDirections]uint64
}

// maxAccounts bounds the hosts that are counted. Beyond it a host without flows gives way, if one is at hand.
const maxAccounts = 4096

// accountRef is a place among the accounts. The first two are nobody's.
type accountRef uint16

const (
	// unopened is for a flow in which the host has not spoken, or a stranger could open accounts.
	unopened accountRef = iota
	uncounted
	firstAccount
)

type account struct {
	host  hostID
	flows int
	bytes [packet.NumDirections]uint64
}

type accounts struct {
	all    []account
	byHost map[hostID]accountRef
	cursor int // where the search for a vacancy goes on
}

func newAccounts() accounts {
	return accounts{all: make([]account, firstAccount), byHost: map[hostID]accountRef{}}
}

// attach puts a flow, and its bytes so far, on its host's account.
func (a *accounts) attach(e *Entry, host hostID) {
	e.account = a.byHost[host]
	if e.account == unopened {
		e.account = a.freeSlot()
		if e.account != uncounted {
			a.all[e.account] = account{host: host}
			a.byHost[host] = e.account
		}
	}
	own := &a.all[e.account]
	own.flows++
	own.bytes[packet.Upload] += e.bytes[packet.Upload]
	own.bytes[packet.Download] += e.bytes[packet.Download]
}

func (a *accounts) freeSlot() accountRef {
	if len(a.byHost) < maxAccounts {
		a.all = append(a.all, account{})
		return accountRef(len(a.all) - 1)
	}
	const maxProbes = 16
	for range maxProbes {
		a.cursor = (a.cursor + 1) % maxAccounts
		ref := firstAccount + accountRef(a.cursor)
		if a.all[ref].flows == 0 {
			delete(a.byHost, a.all[ref].host)
			return ref
		}
	}
	return uncounted
}

// Accounts returns that of each LAN host.
func (t *Table) Accounts() []Account {
	all := make([]Account, 0, len(t.accounts.byHost))
	for _, a := range t.accounts.all[firstAccount:] {
		all = append(all, Account{a.host.Addr(), a.flows, a.bytes})
	}
	return all
}
