package portmap

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"qrouter/packet"
)

// httpPort is PCP's number, so that a firewall has one to open.
const httpPort = pcpPort

// maxSOAPLen is some eight times the longest request that makes sense.
const maxSOAPLen = 8 << 10

// fault is an error of UPnP's.
type fault struct {
	code int
	name string
}

func (f fault) Error() string { return f.name }

var (
	invalidAction    = fault{401, "Invalid Action"}
	invalidArguments = fault{402, "Invalid Args"}
	faults           = map[error]fault{
		errNotAllowed: {606, "Action not authorized"}, errNoLease: {714, "NoSuchEntryInArray"}, errPortTaken: {718, "ConflictInMappingEntry"},
		errHostLimit: {728, "NoPortMapsAvailable"}, errNoRoom: {728, "NoPortMapsAvailable"},
	}
)

// call is an action's arguments, without their "New".
type call struct {
	*Server
	client    netip.Addr
	arguments map[string]string
}

type action struct {
	service string
	in, out []string
	run     func(call) (results []string, err error)
}

var (
	leaseKey     = []string{"RemoteHost", "ExternalPort", "Protocol"}
	leaseDetails = []string{"InternalPort", "InternalClient", "Enabled", "PortMappingDescription", "LeaseDuration"}
	wholeLease   = slices.Concat(leaseKey, leaseDetails)
)

var actions = map[string]action{
	"AddPortMapping":              {connectionService, wholeLease, nil, call.add},
	"DeletePortMapping":           {connectionService, leaseKey, nil, call.remove},
	"GetSpecificPortMappingEntry": {connectionService, leaseKey, leaseDetails, call.find},
	"GetGenericPortMappingEntry":  {connectionService, []string{"PortMappingIndex"}, wholeLease, call.nth},
	"GetExternalIPAddress": {connectionService, nil, []string{"ExternalIPAddress"}, func(c call) ([]string, error) {
		return []string{c.ifConnected(c.gateway.Public().String(), "")}, nil
	}},
	"GetStatusInfo": {connectionService, nil, []string{"ConnectionStatus", "LastConnectionError", "Uptime"}, func(c call) ([]string, error) {
		return []string{c.ifConnected("Connected", "Disconnected"), "ERROR_NONE", fmt.Sprint(c.epoch())}, nil
	}},
	"GetConnectionTypeInfo": {connectionService, nil, []string{"ConnectionType", "PossibleConnectionTypes"}, func(call) ([]string, error) {
		return []string{"IP_Routed", "IP_Routed"}, nil
	}},
	"GetNATRSIPStatus": {connectionService, nil, []string{"RSIPAvailable", "NATEnabled"}, func(call) ([]string, error) { return []string{"0", "1"}, nil }},
	"GetCommonLinkProperties": {commonService, nil, []string{"WANAccessType", "Layer1UpstreamMaxBitRate", "Layer1DownstreamMaxBitRate", "PhysicalLinkStatus"},
		func(c call) ([]string, error) {
			const unknown = "0"
			return []string{"Ethernet", unknown, unknown, c.ifConnected("Up", "Down")}, nil
		}},
}

func (c call) ifConnected(yes, no string) string {
	if c.gateway.Public().IsValid() {
		return yes
	}
	return no
}

func (c call) port(argument string) (uint16, error) {
	n, err := strconv.ParseUint(c.arguments[argument], 10, 16)
	if err != nil {
		return 0, invalidArguments
	}
	return uint16(n), nil
}

func (c call) key() (l Lease, err error) {
	l.Port, err = c.port("ExternalPort")
	l.Proto = map[string]packet.Proto{"TCP": packet.TCP, "UDP": packet.UDP}[strings.ToUpper(c.arguments["Protocol"])]
	switch remote := c.arguments["RemoteHost"]; {
	case err != nil || l.Proto == 0:
		return l, invalidArguments
	case remote != "" && remote != "*":
		return l, fault{726, "RemoteHostOnlySupportsWildcard"}
	case l.Port == 0:
		return l, fault{716, "WildCardNotPermittedInExtPort"}
	}
	return l, nil
}

func (c call) add() ([]string, error) {
	l, err := c.key()
	inner, portErr := c.port("InternalPort")
	seconds, timeErr := strconv.ParseUint(cmp.Or(c.arguments["LeaseDuration"], "0"), 10, 32)
	switch enabled := strings.ToLower(c.arguments["Enabled"]); {
	case err != nil:
		return nil, err
	case portErr != nil || timeErr != nil || inner == 0 || enabled == "0" || enabled == "false" || enabled == "no":
		return nil, invalidArguments
	case c.arguments["InternalClient"] != c.client.String():
		return nil, errNotAllowed
	}
	l.To = netip.AddrPortFrom(c.client, inner)
	l.Description = c.arguments["PortMappingDescription"]
	l.By = "upnp"
	_, err = c.grant(request{Lease: l, lifetime: cmp.Or(time.Duration(seconds)*time.Second, c.cfg.MaxLifetime), exact: true})
	return nil, err
}

// named returns a test for the client's own lease that the arguments name.
func (c call) named() (func(Lease) bool, error) {
	key, err := c.key()
	return func(l Lease) bool { return l.Proto == key.Proto && l.Port == key.Port && l.To.Addr() == c.client }, err
}

func (c call) remove() ([]string, error) {
	isNamed, err := c.named()
	if err != nil {
		return nil, err
	}
	return nil, c.end(isNamed)
}

func (c call) details(l Lease) []string {
	return []string{fmt.Sprint(l.To.Port()), l.To.Addr().String(), "1", l.Description, fmt.Sprint(l.left(c.now()))}
}

func (c call) find() ([]string, error) {
	isNamed, err := c.named()
	own := c.list(c.client)
	if i := slices.IndexFunc(own, isNamed); err == nil && i >= 0 {
		return c.details(own[i]), nil
	}
	return nil, cmp.Or(err, errNoLease)
}

func (c call) nth() ([]string, error) {
	i, err := c.port("PortMappingIndex")
	own := c.list(c.client)
	if err != nil || int(i) >= len(own) {
		return nil, fault{713, "SpecifiedArrayIndexInvalid"}
	}
	return append([]string{"", fmt.Sprint(own[i].Port), strings.ToUpper(own[i].Proto.String())}, c.details(own[i])...), nil
}

// answerSOAP needs the action in a header too, which a web page cannot send to another site.
func (s *Server) answerSOAP(header string, body io.Reader, client netip.Addr) (status int, answer string) {
	var envelope struct {
		Body struct {
			Action struct {
				XMLName   xml.Name
				Arguments []struct {
					XMLName xml.Name
					Value   string `xml:",chardata"`
				} `xml:",any"`
			} `xml:",any"`
		}
	}
	_, name, _ := strings.Cut(strings.Trim(header, `"`), "#")
	a, known := actions[name]
	var results []string
	var err error = invalidAction
	if known && xml.NewDecoder(io.LimitReader(body, maxSOAPLen)).Decode(&envelope) == nil && envelope.Body.Action.XMLName.Local == name {
		c := call{s, client, map[string]string{}}
		for _, argument := range envelope.Body.Action.Arguments {
			c.arguments[strings.TrimPrefix(argument.XMLName.Local, "New")] = strings.TrimSpace(argument.Value)
		}
		results, err = a.run(c)
	}
	for i, result := range results {
		answer += fmt.Sprintf("<New%s>%s</New%[1]s>", a.out[i], html.EscapeString(result))
	}
	status = http.StatusOK
	answer = fmt.Sprintf(`<u:%sResponse xmlns:u="%s">%s</u:%[1]sResponse>`, name, a.service, answer)
	if err != nil {
		f := fault{501, "Action Failed"}
		for cause, its := range faults {
			if !errors.As(err, &f) && errors.Is(err, cause) {
				f = its
			}
		}
		status, answer = http.StatusInternalServerError, fmt.Sprintf(`<s:Fault><faultcode>s:Client</faultcode><faultstring>UPnPError</faultstring><detail>`+
			`<UPnPError xmlns="urn:schemas-upnp-org:control-1-0"><errorCode>%d</errorCode><errorDescription>%s</errorDescription></UPnPError></detail></s:Fault>`, f.code, f.name)
	}
	return status, `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" s:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"><s:Body>` + answer + "</s:Body></s:Envelope>"
}

func (s *Server) httpHandler(lan LAN) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		client, _ := netip.ParseAddrPort(r.RemoteAddr) // it is that of a TCP connection
		_, byName := netip.ParseAddr(strings.Split(r.Host, ":")[0])
		status, answer := http.StatusNotFound, ""
		switch {
		case byName != nil: // a web page may have pointed that name here
			status = http.StatusForbidden
		case !s.admits(lan, client.Addr().Unmap()):
			status = http.StatusTooManyRequests
		case r.Method == http.MethodPost:
			status, answer = s.answerSOAP(r.Header.Get("Soapaction"), r.Body, client.Addr().Unmap())
		case r.URL.Path == descriptionPath:
			status = http.StatusOK
			answer = s.description()
		default:
			for service, name := range services {
				if r.URL.Path == "/"+name+".xml" {
					status = http.StatusOK
					answer = serviceDescription(service)
				}
			}
		}
		if answer != "" {
			answer = xml.Header + answer
		}
		w.Header().Set("Content-Type", `text/xml; charset="utf-8"`)
		w.Header().Set("Content-Length", strconv.Itoa(len(answer)))
		w.Header().Set("Server", product)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer) // the client may have gone
	}
}
