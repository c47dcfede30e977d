<Attribute name="urn:test:plain" id="plain" aliases="alias"/>
<Attribute name="urn:test:scoped" id="scoped">
  <AttributeDecoder xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="ScopedAttributeDecoder" scopeDelimiter="#"/>
</Attribute>
<Attribute name="urn:test:named" id="named">
  <AttributeDecoder xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="NameIDAttributeDecoder" formatter="$Name!$NameQualifier $$ $Other $SPProvidedID"/>
</Attribute>
<Attribute name="urn:test:hashed" id="hashed">
  <AttributeDecoder xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="NameIDAttributeDecoder" hashAlg="SHA256"/>
</Attribute>
<Attribute name="urn:test:dom" id="dom">
  <AttributeDecoder xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="DOMAttributeDecoder" formatter="$Profile.Name/$Profile.Name.kind/$Profile.Mail.[1]/$Profile.Mail/$Profile.None"/>
</Attribute>
<Attribute name="urn:test:xml" id="xml">
  <AttributeDecoder xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="XMLAttributeDecoder"/>
</Attribute>
