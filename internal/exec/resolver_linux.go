package exec

import (
	"errors"
	"net/netip"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	resolvConf = "/etc/resolv.conf"
	// maxResolvers is as many as the C library uses.
	maxResolvers = 3
)

// aliasResolvers gives each name server that the command could not reach an
// address that it can, from first on. It returns no text if none needs one.
func aliasResolvers(text string, first netip.Addr) (mended string, aliases map[netip.Addr]netip.Addr) {
	if text == "" {
		return "", nil
	}
	aliases = map[netip.Addr]netip.Addr{}
	alias := func(server netip.Addr) string {
		aliases[first] = server
		line := "nameserver " + first.String()
		first = first.Next()
		return line
	}
	lines, servers := strings.Split(text, "\n"), 0
	for i, line := range lines {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != "nameserver" {
			continue
		}
		if server, err := netip.ParseAddr(words[1]); err == nil {
			if servers++; servers <= maxResolvers && (server.Is6() || !server.IsGlobalUnicast()) {
				lines[i] = alias(server)
			}
		}
	}
	if servers == 0 { // resolv.conf(5): the default is this machine
		lines = append(lines, alias(netip.AddrFrom4([4]byte{127, 0, 0, 1})), "")
	}
	if len(aliases) == 0 {
		return "", nil
	}
	return strings.Join(lines, "\n"), aliases
}

// coverResolvConf mounts a file over the host's, in this mount namespace alone.
// The file lives in a tmpfs that is mounted for a moment, so no disk is touched.
func coverResolvConf(text string) error {
	const scratch = "/dev/net" // it exists, since the device has been created
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, ""); err != nil {
		return err
	}
	err := os.WriteFile(scratch+"/resolv.conf", []byte(text), 0o644)
	if err == nil {
		err = errors.Join(os.Chmod(scratch+"/resolv.conf", 0o644), unix.Mount(scratch+"/resolv.conf", resolvConf, "", unix.MS_BIND, ""))
	}
	return errors.Join(err, unix.Unmount(scratch, unix.MNT_DETACH))
}
