<?xml version="1.0" encoding="UTF-8"?>
<!-- The recorder's Fast DDS profile, unless the user names one. A publisher that has just started
     can miss the answer to its greeting, and then sends nothing until the next announcement. Those
     come every 3 s, so the recorder announces itself ten times a second for its first 20 s. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="optmap_recorder" is_default_profile="true">
    <rtps>
      <builtin>
        <discovery_config>
          <initialAnnouncements>
            <count>200</count>
            <period><sec>0</sec><nanosec>100000000</nanosec></period>
          </initialAnnouncements>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
