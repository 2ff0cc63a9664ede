package machine

import (
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const sysctlRoot = "/proc/sys/net/"

// ReadSysctl reads a sysctl by its path below /proc/sys/net.
func ReadSysctl(name string) (string, error) {
	value, err := os.ReadFile(sysctlRoot + name)
	return strings.TrimSpace(string(value)), err
}

// SysctlsAreReadOnly is true in most containers.
func SysctlsAreReadOnly() bool {
	var info unix.Statfs_t
	return unix.Statfs(sysctlRoot, &info) == nil && info.Flags&unix.ST_RDONLY != 0
}

// interfaceSettings has the IPV4_DEVCONF_* numbers of linux/ip.h.
var interfaceSettings = map[string]int{
	"forwarding":     1,
	"send_redirects": 6,
	"rp_filter":      8,
	"accept_local":   23,
	"route_localnet": 26,
}

// WriteSysctl sets a sysctl. For an interface's IPv4 settings it falls back on netlink, because a
// container's /proc/sys is read-only.
func WriteSysctl(name, value string) error {
	err := os.WriteFile(sysctlRoot+name, []byte(value+"\n"), 0)
	device, isInterface := strings.CutPrefix(path.Dir(name), "ipv4/conf/")
	if err == nil || !isInterface {
		return err
	}
	link, linkErr := netlink.LinkByName(device)
	number, numberErr := strconv.ParseUint(value, 10, 32)
	if linkErr != nil || numberErr != nil {
		return err
	}
	request := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
	message := nl.NewIfInfomsg(unix.AF_UNSPEC)
	spec := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	message.Index = int32(link.Attrs().Index)
	settings := spec.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil)
	settings.AddRtAttr(interfaceSettings[path.Base(name)], nl.Uint32Attr(uint32(number)))
	request.AddData(message)
	request.AddData(spec)
	_, err = request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
